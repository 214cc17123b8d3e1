version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - errorlint
    - gocritic
    - nilerr
    - rowserrcheck
    - sqlclosecheck
    - unconvert
    - usetesting
    - wastedassign
  settings:
    errcheck:
      exclude-functions:
        - crypto/rand.Read # never fails
    staticcheck:
      dot-import-whitelist:
        - github.com/routeproof/routeproof/e2e/internal/harness
        - github.com/routeproof/routeproof/internal/testbed/testenv
  exclusions:
    presets:
      - std-error-handling
