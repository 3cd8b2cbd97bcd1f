"""`python -m jaxmdp` is the `jaxmdp` command."""

import sys

from jaxmdp._cli import main

sys.exit(main())
