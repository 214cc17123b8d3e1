# Commands that need root run under sudo, unless make already does.
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
VERSION := $(shell git describe --tags --always --dirty 2>/dev/null)
# The committed eBPF objects are built with this LLVM.
LLVM := 19
LINT := bin/golangci-lint-v2.15.0
TEST_ENV := CI,ROUTEPROOF_DATA,ROUTEPROOF_SOAK
GOTEST := go test -count 1 $(if $(SUDO),-exec "sudo --preserve-env=$(TEST_ENV)")
FUZZTIME := 10s

export CGO_ENABLED := 0

.PHONY: build demo tools test soak bench lint compiler generate check-generated fuzz clean root

build:
	go build -ldflags "-X main.version=$(VERSION)" -o bin/routeproof ./cmd/routeproof

demo: build root
	$(SUDO) bin/routeproof demo

tools: root
	scripts/need iperf3:iperf3 tc:iproute2 setpriv:util-linux mtr:mtr-tiny bgpdump:bgpdump bird:bird2 /usr/lib/frr/bgpd:frr \
		promtool:prometheus prometheus-alertmanager:prometheus-alertmanager chromium:chromium

# The lab's tests come last, since they need the CPUs to themselves.
test: tools
	$(GOTEST) $$(go list ./... | grep -v /cmd/)
	$(GOTEST) -parallel 4 -timeout 14m ./cmd/...

soak: root
	ROUTEPROOF_SOAK=20m $(GOTEST) -v -timeout 30m -run TestSoak ./cmd/routeproof

bench: build root
	scripts/need bgpdump:bgpdump
	$(SUDO) bin/routeproof bench $(BENCH)

lint: $(LINT)
	@test -z "$$(gofmt -l .)" || { gofmt -l .; echo "run gofmt -w on the files above"; exit 1; }
	go vet ./...
	$(LINT) run

$(LINT):
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(@:bin/golangci-lint-%=%)
	mv bin/golangci-lint $@

compiler:
	scripts/need clang-$(LLVM):clang-$(LLVM) llvm-strip-$(LLVM):llvm-$(LLVM)

generate: compiler
	BPF2GO_CC=clang-$(LLVM) BPF2GO_STRIP=llvm-strip-$(LLVM) go generate ./...

check-generated: generate
	@test -z "$$(git status --porcelain -- '*_bpfel.*')" || { git status --short -- '*_bpfel.*'; echo "these differ from their source; run make generate and commit them"; exit 1; }

fuzz:
	@grep -rHoE --include='*_test.go' '^func Fuzz\w+' . | while IFS=': ' read -r file _ name; do \
		go test -run '^$$' -fuzz "^$$name$$" -fuzztime $(FUZZTIME) "$$(dirname "$$file")" || exit 1; done

clean:
	rm -rf bin

root:
	@test -z "$(SUDO)" || command -v sudo >/dev/null || { echo "This loads XDP programs and makes network namespaces, which needs root. Install sudo, or run make as root."; exit 1; }
