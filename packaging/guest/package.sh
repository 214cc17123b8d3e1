#!/bin/bash
# Runs in the guest: follows docs/guides/setup.md with the deb, and then tries the units' promises.
set -eEu
export HOME=/root DEBIAN_FRONTEND=noninteractive
trap 'echo "FAILED at line $LINENO, from ${BASH_LINENO[*]}, after:"; tail -n 30 /tmp/said; journalctl --no-pager -n 40 -u "routeproof-*" -u "run-routeproof*"' ERR
# shellcheck source=packaging/guest/sites.sh
. ./sites.sh

step() { echo "=== $* (${SECONDS} s)"; }
not() { ! "$@"; }
await() { for _ in $(seq 180); do "$@" >/dev/null 2>&1 && return; sleep 1; done; "$@"; }
says() { "${@:2}" 2>&1 | tee /tmp/said | grep -E -- "$1"; }
property() { systemctl show --value -p "$2" "routeproof-$1"; }
route_is() { says "^198.51.100.0/24  $1" routeproof status; }
attached() { says 'prog/xdp' ip link show eth1; }
links() { find /run/routeproof/bpf -type f -printf '%i %p\n' | sort; }

uname -sr
build_sites
cd /job/old
follow Install
says '^EXAMPLES' man routeproof-doctor
says '^doctor' routeproof __complete doc
bash -c '. /usr/share/bash-completion/bash_completion; _completion_loader routeproof; complete -p routeproof'
not says routeproof systemctl list-units --plain --no-legend 'routeproof-*'
follow Enrol

systemd-run -q -p NetworkNamespacePath=/run/netns/far routeproof loadgen sink --listen 198.51.100.10:5301 --duration 30m
systemd-run -q -u traffic -p Restart=always -p NetworkNamespacePath=/run/netns/lan routeproof loadgen source --to 198.51.100.10:5301 --rate 300pps --duration 20m
await route_is OK
follow 'The first verified route'
says 'replies +AS64498: they arrive' routeproof doctor -c /etc/routeproof/verifier.toml
says 'have left' on second routeproof doctor -c /etc/routeproof/prover.toml

step Privileges
pid=$(property verifier MainPID)
[ "$(stat -c %U "/proc/$pid/")" = routeproof ]
says 'CapEff:.000000c000003000' cat "/proc/$pid/status"
says 'CapAmb:.0{16}' cat "/proc/$pid/status"
says 'CapBnd:.0{16}' cat "/proc/$(property setup-server MainPID)/status"
[ "$(ls "/proc/$pid/root/var/lib/routeproof")" = verifier ]

step A bad file fails the reload, and a key that needs a restart is shown
cp -p /etc/routeproof/verifier.toml /tmp/good
sed -i '1i probe_rat = 1' /etc/routeproof/verifier.toml
not systemctl reload routeproof-verifier
sed -i '1c tag_share = 0.5' /etc/routeproof/verifier.toml
systemctl reload routeproof-verifier
await says 'needs a restart' property verifier StatusText
cp -p /tmp/good /etc/routeproof/verifier.toml
[ "$(property verifier MainPID)" = "$pid" ]

step doctor on a device with LRO, which veth lacks
ip link add bond type bond
ethtool -K bond lro on
sed 's/"eth1"/"bond"/' /tmp/good >/tmp/bond.toml
says 'FAULT +offloads +bond: LRO' routeproof doctor -c /tmp/bond.toml

before=$(links)
[ -n "$before" ]
cd /job/new
follow Upgrade
[ "$(property verifier MainPID)" != "$pid" ]
says '1\.0\.1' "/proc/$(property verifier MainPID)/exe" version
[ "$(links)" = "$before" ]
await route_is OK
not says 'msg=alert|Killing|Failed with' journalctl -u 'routeproof-*'

on transit ip route replace blackhole 198.51.100.0/24
await says msg=alert journalctl -u routeproof-verifier
follow 'Reading an alert'
on transit ip route replace 198.51.100.0/24 via 203.0.113.5
systemctl stop traffic

step The watchdog restarts a frozen verifier, and spares a prover without its portal
pid=$(property verifier MainPID)
kill -STOP "$pid"
systemctl stop routeproof-setup-server
systemctl restart routeproof-prover
says 'not ready yet.*unreachable' property prover StatusText
prover=$(property prover MainPID)
sleep 32 # longer than the prover's watchdog
await says 'Watchdog timeout' journalctl -u routeproof-verifier
await routeproof status
[ "$(property verifier MainPID)" != "$pid" ]
[ "$(property prover MainPID)" = "$prover" ]
systemctl start routeproof-setup-server
await says '^ready$' property prover StatusText

step An upgrade leaves alone a daemon whose file it refuses
pid=$(property verifier MainPID)
sed -i '1i probe_rat = 1' /etc/routeproof/verifier.toml
says 'verifier.service still runs the old version' dpkg --no-triggers -i /job/new/*.deb
cp -p /tmp/good /etc/routeproof/verifier.toml
[ "$(property verifier MainPID)" = "$pid" ]

step The other daemons start from their examples
for role in sixpack-server sixpack-member; do
	install -m 640 /usr/share/routeproof/examples/$role.toml /etc/routeproof
	routeproof sixpack keygen /etc/routeproof/$role.key
	systemctl start routeproof-$role
done
says ':179 ' ss -ltn
systemctl stop routeproof-sixpack-server # it has the recorder's port
install -m 640 /usr/share/routeproof/examples/spider.toml /etc/routeproof
systemctl start routeproof-spider
says '^ready' property spider StatusText

step A program at TC, which before 6.6 outlives its pins
sed -i '1i own_traffic = ["eth0"]' /etc/routeproof/verifier.toml
systemctl restart routeproof-verifier
says routeproof tc filter show dev eth0 egress
attached

follow Remove
not attached
not says routeproof tc filter show dev eth0 egress
not says prog/xdp on second ip link show eth0
not says routeproof findmnt
not pgrep -u routeproof
not says routeproof ls /etc/systemd/system/multi-user.target.wants
ls /etc/routeproof/verifier.toml /var/lib/routeproof/verifier/identity-*

step The rpm, on what the deb left
rpm -U --nodeps /job/old/*.rpm
systemctl enable --now routeproof-verifier
rpm -U --nodeps /job/new/*.rpm
says '1\.0\.1' "/proc/$(property verifier MainPID)/exe" version
systemctl is-enabled routeproof-verifier
attached
rpm -e routeproof
not attached
ls /etc/routeproof/verifier.toml

step The demo, and a purge
dpkg -i /job/new/*.deb
cd /
routeproof demo >/tmp/demo 2>&1 || { cat /tmp/demo && false; }
says 'ALERT' cat /tmp/demo
dpkg --purge routeproof
not ls -d /etc/routeproof
not ls -d /var/lib/routeproof
step All passed
