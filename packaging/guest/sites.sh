# shellcheck shell=bash
# The network of docs/guides/setup.md. The guest itself is the first site's router.
#
#   lan ── eth1 [guest] eth0 ── transit ── eth0 [second] eth1 ── far

# on NODE COMMAND...
on() {
	local node=$1
	shift
	if [ "$node" = first ]; then "$@"; else nsenter --net="/run/netns/$node" "$@"; fi
}

# cable NODE INTERFACE ADDRESS NODE INTERFACE ADDRESS
cable() {
	on "$1" ip link add "$2" type veth peer name "$5" netns "$4"
	on "$1" ip address add "$3" dev "$2"
	on "$4" ip address add "$6" dev "$5"
	on "$1" ip link set "$2" up
	on "$4" ip link set "$5" up
	# As on a wire, and so that XDP sees whole packets.
	on "$1" ethtool -K "$2" tso off gso off tx off >/dev/null
	on "$4" ethtool -K "$5" tso off gso off tx off >/dev/null
}

build_sites() {
	for node in lan transit second far; do
		ip netns add $node
		on $node ip link set lo up
	done
	for node in first transit second; do on $node sysctl -qw net.ipv4.ip_forward=1; done
	cable first eth1 198.18.0.1/24 lan eth0 198.18.0.10/24
	cable first eth0 192.0.2.1/24 transit first 192.0.2.254/24
	cable transit second 203.0.113.254/24 second eth0 203.0.113.5/24
	cable second eth1 198.51.100.1/24 far eth0 198.51.100.10/24
	on lan ip route add default via 198.18.0.1
	on first ip route add default via 192.0.2.254
	on transit ip route add 198.18.0.0/24 via 192.0.2.1
	on transit ip route add 198.51.100.0/24 via 203.0.113.5
	on second ip route add default via 203.0.113.254
	on far ip route add default via 198.51.100.1
	for role in setup-server prover; do
		mkdir -p /etc/systemd/system/routeproof-$role.service.d
		printf '[Service]\nNetworkNamespacePath=/run/netns/second\n' >/etc/systemd/system/routeproof-$role.service.d/site.conf
	done
}

# follow HEADING runs the commands under a heading of the guide, each at its site.
follow() {
	local line site=first token='' out
	step "$1"
	awk -v heading="## $1" '/^## /{on = $0 == heading} /^```/{code = $0 == "```sh"; next} on && code' /job/setup.md >/tmp/steps
	[ -s /tmp/steps ]
	while read -r line; do
		case $line in
		'# At the second'*) site=second ;;
		'#'*) site=first ;;
		*)
			echo "$site\$ $line"
			# The two sites share /etc here, so doctor must be kept to its own.
			[[ $line$site != *doctorfirst ]] || line+=" --user routeproof -c /etc/routeproof/verifier.toml"
			out=$(on $site bash -c "${line/TOKEN/$token}" <<<y) || { echo "$out" && return 1; }
			[[ $line != *" invite "* ]] || token=$out
			echo "$out"
			;;
		esac
	done </tmp/steps
}
