# Commands that need root run under sudo, unless make already does.
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
VERSION := $(shell git describe --tags --always --dirty 2>/dev/null)
# The committed eBPF objects are built with this LLVM.
LLVM := 19
LINT := bin/golangci-lint-v2.15.0
NFPM := bin/nfpm-v2.48.0
VULNCHECK := bin/govulncheck-v1.10.0
ARCHES := amd64 arm64
GUEST := bin/guest
# Without this, each package under e2e builds the binary again.
BUILT := ROUTEPROOF_BINARY=$(CURDIR)/bin/routeproof
TEST_ENV := CI,ROUTEPROOF_BINARY,ROUTEPROOF_DATA,ROUTEPROOF_SOAK,ROUTEPROOF_SEED,ROUTEPROOF_KILLS
GOTEST := go test -count 1 $(if $(SUDO),-exec "sudo --preserve-env=$(TEST_ENV)")
FUZZTIME := 10s
# The folders whose fuzz targets run.
FUZZ := .

export CGO_ENABLED := 0

.PHONY: build demo tools test-quick test soak bench lint compiler generate check-generated fuzz vulncheck package guest-kernel guest-package qemu clean root

build:
	go build -ldflags "-X main.version=$(VERSION)" -o bin/routeproof ./cmd/routeproof

demo: build root
	$(SUDO) bin/routeproof demo

tools: root
	scripts/need iperf3:iperf3 tc:iproute2 setpriv:util-linux mtr:mtr-tiny bgpdump:bgpdump bird:bird2 /usr/lib/frr/bgpd:frr \
		promtool:prometheus prometheus-alertmanager:prometheus-alertmanager chromium:chromium \
		nft:nftables ethtool:ethtool '/usr/lib/postgresql/*/bin/initdb:postgresql' systemd-analyze:systemd mandoc:mandoc git:git

# Every test that needs no root and no other program. Many of them wait, so four packages run
# at once. make lint does the vetting.
test-quick: build
	$(BUILT) go test -short -vet=off -p 4 ./...

# The tests of the binary run one package at a time, since a lab needs the CPUs to itself.
# The operator's lab sets its own number of parallel tests.
# Those of released names run go and git, so not under sudo. They leave each release's binary in bin.
test: build tools
	$(GOTEST) $$(go list ./... | grep -v /e2e/)
	$(BUILT) go test -count 1 ./e2e/compat/names
	$(BUILT) $(GOTEST) -p 1 -parallel 4 -timeout 14m $$(go list ./e2e/... | grep -v -e /compat/names -e /operator)
	$(BUILT) $(GOTEST) ./e2e/operator

# Ordinary events and detours in the operator's lab, and beside them the check for leaks.
ROUTEPROOF_SOAK ?= 30m
soak: build root
	scripts/need tc:iproute2 nft:nftables bird:bird2 /usr/lib/frr/bgpd:frr
	$(BUILT) ROUTEPROOF_SOAK=$(ROUTEPROOF_SOAK) $(GOTEST) -v -p 2 -timeout 0 -run TestSoak ./e2e/operator ./e2e/load

bench: build root
	scripts/need bgpdump:bgpdump
	$(SUDO) bin/routeproof bench $(BENCH)

lint: $(LINT)
	@test -z "$$(gofmt -l .)" || { gofmt -l .; echo "run gofmt -w on the files above"; exit 1; }
	go vet ./...
	$(LINT) run

# Tools are built apart from go.mod, each at the version in its name.
$(LINT): TOOL := github.com/golangci/golangci-lint/v2/cmd/golangci-lint
$(NFPM): TOOL := github.com/goreleaser/nfpm/v2/cmd/nfpm
$(VULNCHECK): TOOL := golang.org/x/vuln/cmd/govulncheck
$(LINT) $(NFPM) $(VULNCHECK):
	GOBIN=$(CURDIR)/bin go install $(TOOL)@$(@:bin/$(notdir $(TOOL))-%=%)
	mv bin/$(notdir $(TOOL)) $@

# This fails where Go's vulnerability database cannot be reached.
vulncheck: $(VULNCHECK)
	$(VULNCHECK) ./...

package: $(NFPM)
	packaging/build $(NFPM) dist $(ARCHES)

# These two boot Debian 12 under QEMU, and are too slow for CI. The first runs the
# programs' tests on its kernel; the second follows docs/guides/setup.md under its systemd.
guest-kernel: qemu $(GUEST)/disk
	packaging/guest/check kernel $(GUEST)

guest-package: qemu $(GUEST)/disk $(NFPM)
	packaging/guest/check package $(GUEST) $(NFPM)

qemu:
	scripts/need qemu-system-x86_64:qemu-system-x86 mke2fs:e2fsprogs

$(GUEST)/disk: | root qemu
	scripts/need mmdebstrap:mmdebstrap
	mkdir -p $(GUEST)
	$(SUDO) packaging/guest/image $(GUEST)

compiler:
	scripts/need clang-$(LLVM):clang-$(LLVM) llvm-strip-$(LLVM):llvm-$(LLVM)

generate: compiler
	BPF2GO_CC=clang-$(LLVM) BPF2GO_STRIP=llvm-strip-$(LLVM) go generate ./...

check-generated: generate
	@test -z "$$(git status --porcelain -- '*_bpfel.*')" || { git status --short -- '*_bpfel.*'; echo "these differ from their source; run make generate and commit them"; exit 1; }

fuzz:
	@grep -rHoE --include='*_test.go' '^func Fuzz\w+' $(FUZZ) | while IFS=': ' read -r file _ name; do \
		go test -run '^$$' -fuzz "^$$name$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 1s "./$$(dirname "$$file")" || exit 1; done

clean:
	rm -rf bin dist

root:
	@test -z "$(SUDO)" || command -v sudo >/dev/null || { echo "This loads XDP programs and makes network namespaces, which needs root. Install sudo, or run make as root."; exit 1; }
	@$(SUDO) true # asks for a password now, and not from several tests at once
