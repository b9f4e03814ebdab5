@rem npm scripts start with "exec", so that signals reach the program. This stands in for it on Windows.
@%*
