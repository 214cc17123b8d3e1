version: "2"
linters:
  default: standard
  enable:
    - bodyclose
    - depguard
    - errorlint
    - forbidigo
    - gocritic
    - nilerr
    - rowserrcheck
    - sqlclosecheck
    - unconvert
    - usetesting
    - wastedassign
  settings:
    # Imports run one way. docs/design/architecture.md draws it.
    depguard:
      rules:
        roles:
          files: ["!$test", "!**/cmd/**", "!**/e2e/**", "!**/internal/testbed/**"]
          deny:
            - {pkg: github.com/routeproof/routeproof/internal/testbed, desc: only commands and tests use the test bed}
            - {pkg: github.com/routeproof/routeproof/loadgen$, desc: &role only commands and the test bed import a role}
            - {pkg: github.com/routeproof/routeproof/prover$, desc: *role}
            - {pkg: github.com/routeproof/routeproof/pvr$, desc: *role}
            - {pkg: github.com/routeproof/routeproof/setup-server$, desc: *role}
            - {pkg: github.com/routeproof/routeproof/sixpack$, desc: *role}
            - {pkg: github.com/routeproof/routeproof/spider$, desc: *role}
            - {pkg: github.com/routeproof/routeproof/verifier$, desc: *role}
        decisions:
          files: ["**/internal/probe/**", "!$test"]
          deny:
            - {pkg: github.com/routeproof/routeproof/internal/sys/clock, desc: take the time as an argument}
            - {pkg: golang.org/x/sys, desc: &outside meet the kernel and the network through an interface}
            - {pkg: net$, desc: *outside}
            - {pkg: net/http, desc: *outside}
            - {pkg: os, desc: *outside}
            - {pkg: syscall, desc: *outside}
    forbidigo:
      forbid:
        - {pattern: '^time\.(Now|Since|Until|Sleep|After|AfterFunc|Tick|NewTicker|NewTimer)$', msg: take the time as an argument}
    errcheck:
      exclude-functions:
        - crypto/rand.Read # never fails
    staticcheck:
      dot-import-whitelist:
        - github.com/routeproof/routeproof/e2e/internal/harness
        - github.com/routeproof/routeproof/internal/testbed/testenv
  exclusions:
    rules:
      - {linters: [forbidigo], path-except: "^internal/(probe|promise/recorder/(peering|delivery|elector|checker|report))/"}
      - {linters: [forbidigo], path: _test\.go$}
    presets:
      - std-error-handling
