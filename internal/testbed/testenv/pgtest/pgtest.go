// Package pgtest gives tests a real PostgreSQL server, from Debian's package. It
// listens only on a socket in a temporary folder.
package pgtest

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/routeproof/routeproof/internal/testbed/testenv"
)

const nobody = 65534

var (
	once      sync.Once
	failure   error
	dir       string
	server    *exec.Cmd
	databases atomic.Int32
)

// Database returns the URL of a new, empty database. A TestMain that leads here must call Stop.
func Database(t testing.TB) string {
	t.Helper()
	initdb := "initdb"
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(found) > 0 {
		initdb = found[len(found)-1]
	}
	testenv.Tools(t, initdb)
	once.Do(func() { failure = start(filepath.Dir(testenv.Must(exec.LookPath(initdb)))) })
	testenv.Check(t, failure)
	name := fmt.Sprint("portal", databases.Add(1))
	Exec(t, url("postgres"), "CREATE DATABASE "+name)
	return url(name)
}

// Exec runs a statement in the database at a URL.
func Exec(t testing.TB, source, statement string) {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), source)
	testenv.Check(t, err)
	defer conn.Close(t.Context())
	_, err = conn.Exec(t.Context(), statement)
	testenv.Check(t, err)
}

func url(database string) string { return "postgres://routeproof@/" + database + "?host=" + dir }

func start(bin string) (err error) {
	if dir, err = os.MkdirTemp("", "routeproof-pg"); err != nil {
		return err
	}
	attributes := dieWithParent()
	if os.Geteuid() == 0 { // which PostgreSQL refuses to be
		attributes.Credential = &syscall.Credential{Uid: nobody, Gid: nobody}
		if err := os.Chown(dir, nobody, nobody); err != nil {
			return err
		}
	}
	command := func(name string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(bin, name), append(args, "-D", "data")...)
		cmd.Dir, cmd.SysProcAttr = dir, attributes
		return cmd
	}
	if out, err := command("initdb", "--no-sync", "--auth=trust", "--username=routeproof", "--locale=C", "--encoding=UTF8").CombinedOutput(); err != nil {
		return fmt.Errorf("initdb: %w\n%s", err, out)
	}
	// The strictest isolation is the default here, since the store must not depend on a server's.
	cmd := command("postgres", "-k", dir, "-c", "listen_addresses=", "-c", "default_transaction_isolation=serializable")
	if err := cmd.Start(); err != nil {
		return err
	}
	server = cmd
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		conn, err := pgx.Connect(context.Background(), url("postgres"))
		if err == nil {
			return conn.Close(context.Background())
		}
		if time.Now().After(deadline) {
			return err
		}
	}
}

// Stop ends the server, if one was started, and removes its files.
func Stop() {
	if server != nil {
		_ = server.Process.Signal(syscall.SIGQUIT)
		_ = server.Wait()
	}
	if dir != "" {
		_ = os.RemoveAll(dir)
	}
}
