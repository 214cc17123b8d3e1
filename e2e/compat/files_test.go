package compat

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/routeproof/routeproof/e2e/internal/harness"
	"github.com/routeproof/routeproof/e2e/internal/release"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// A folder is where a release and today's binary both work on files.
type folder struct {
	t        *testing.T
	dir, old string
}

// run returns the standard output of a command line, which must end with the given status.
func (f folder) run(binary string, status int, line string) string {
	f.t.Helper()
	var problems strings.Builder
	cmd := exec.CommandContext(f.t.Context(), binary, strings.Fields(line)...)
	cmd.Dir, cmd.Stderr = f.dir, &problems
	out, err := cmd.Output()
	if ExitStatus(err) != status {
		f.t.Fatalf("%s %s: exit status %d, want %d\n%s%s", binary, line, ExitStatus(err), status, out, &problems)
	}
	return string(out)
}

// both runs a command with each binary, wants the same JSON from them, and returns today's.
func (f folder) both(status int, line string) string {
	f.t.Helper()
	old, now := f.run(f.old, status, line+" --json"), f.run(Binary(), status, line+" --json")
	wantSame(f.t, line, old, now)
	return now
}

// each returns the names of the files that match a pattern, of which there must be one.
func (f folder) each(pattern string) (names []string) {
	f.t.Helper()
	for _, path := range Must(filepath.Glob(filepath.Join(f.dir, pattern))) {
		names = append(names, Must(filepath.Rel(f.dir, path)))
	}
	if names == nil {
		f.t.Fatalf("nothing matches %s in %s", pattern, f.dir)
	}
	return names
}

func TestSpiderFiles(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		f := folder{t, t.TempDir(), r.Binary(t)}
		// The demo leaves keys, promises and dumps, in which AS64503 is sent a private route.
		f.run(f.old, 0, "spider demo --fault wrong-export --out .")
		f.both(0, "spider promise check promises.toml")
		const commit = "spider commit --key keys/AS64500.key --promises promises.toml --imports imports.mrt --export 64503=AS64503-received.mrt --export 64504=AS64504-received.mrt --out "
		f.run(f.old, 0, commit+"old")
		f.run(Binary(), 0, commit+"new")

		// The last case is an elector that upgrades between its commitment and its proofs.
		for _, c := range [][2]string{{"old", f.old}, {"new", Binary()}, {"old", Binary()}} {
			in := strings.NewReplacer("ROUND", c[0]).Replace
			for _, asn := range []string{"64501", "64503"} {
				f.run(c[1], 0, in("spider prove --key keys/AS64500.key --round ROUND --for "+asn))
				f.both(0, in("spider promise show ROUND/AS"+asn+".terms --keys keys"))
			}
			const check = "spider check --keys keys --commitment ROUND/commitment "
			producer := f.both(0, in(check+"ROUND/AS64501.proof --terms ROUND/AS64501.terms --sent AS64501-sent.mrt"))
			wantValues(t, producer, ".clean", "true", ".inputs", "2")
			consumer := f.both(1, in(check+"ROUND/AS64503.proof --terms ROUND/AS64503.terms --received AS64503-received.mrt"))
			wantValues(t, consumer, ".findings[0].kind", "forbidden-export", ".findings[0].prefix", "203.0.113.0/24")
		}

		for _, fault := range []string{"overfilter", "wrong-export", "tampered-proof", "equivocate", "longer-route", "withheld"} {
			f.wantEvidence("spider", fault)
		}
	})
}

// wantEvidence has each binary's demo write evidence, and wants both to accept it.
func (f folder) wantEvidence(system, fault string) {
	f.t.Helper()
	for _, writer := range []string{f.old, Binary()} {
		out := folder{f.t, f.t.TempDir(), f.old}
		out.run(writer, 0, system+" demo --out . --fault "+fault)
		wantValues(f.t, out.both(0, "spider evidence verify --keys keys "+out.each("evidence/*.json")[0]), ".accused", "64500")
	}
}

func TestPVRFiles(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		f := folder{t, t.TempDir(), r.Binary(t)}
		f.run(f.old, 0, "pvr demo --out .")
		f.run(f.old, 0, "spider keygen --as 64500")
		for _, policy := range f.each("*.pvr") {
			wantValues(t, f.both(0, "pvr check "+policy), ".ok", "true")
			for _, writer := range []string{f.old, Binary()} {
				f.run(writer, 0, "pvr terms --key AS64500.key --for 64510 "+policy)
				wantValues(t, f.both(0, "pvr check AS64510.terms --keys AS64500.pub"), ".ok", "true")
			}
		}
		for _, fault := range []string{"longer-route", "withheld", "stray-route", "hidden-route", "equivocate"} {
			f.wantEvidence("pvr", fault)
		}
	})
}

func TestSixpackKey(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		f := folder{t, t.TempDir(), r.Binary(t)}
		pin := strings.TrimSpace(f.run(f.old, 0, "sixpack keygen member.key"))
		key := string(Must(os.ReadFile(filepath.Join(f.dir, "member.key"))))
		wantValues(t, f.both(0, "sixpack keygen member.key"), ".pin", pin)
		if string(Must(os.ReadFile(filepath.Join(f.dir, "member.key")))) != key {
			t.Error("the key was changed")
		}
	})
}

func TestPortalBackup(t *testing.T) {
	release.Each(t, func(t *testing.T, r release.Release) {
		f := folder{t, t.TempDir(), r.Binary(t)}
		f.run(f.old, 0, "init setup-server --asn 64498 --address 192.0.2.1 --state-dir state -c portal.toml")
		f.run(f.old, 0, "setup-server invite as64496 --return-prefix 192.0.2.0/24 --quota 5000 -c portal.toml")
		f.run(f.old, 0, "setup-server backup copy.db -c portal.toml")
		for _, name := range f.each("state/*") {
			Check(t, os.Remove(filepath.Join(f.dir, name)))
		}
		Check(t, os.Rename(filepath.Join(f.dir, "copy.db"), filepath.Join(f.dir, "state", "portal.db")))
		wantValues(t, f.both(0, "setup-server accounts -c portal.toml"), ".accounts[0].name", "as64496", ".accounts[0].quota", "5000")
	})
}
