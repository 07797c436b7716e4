import sys

from standtable.commands.cli import main

sys.exit(main())
