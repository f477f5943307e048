# These files share their globals with the Snakefile that includes them, so all that the rules need
# hangs on one name. The functions behind it are in the package, in nchlib/rules.

import nchlib.rules.studies

_nchlib = nchlib.rules.studies.load(workflow, config)


envvars:
    _nchlib.variable,
