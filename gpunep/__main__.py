import sys

from gpunep.cli import main

sys.exit(main())
