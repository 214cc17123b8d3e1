// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The verifier's programs: they give each eligible packet filler, the next fragment
// of a probe, the next ID of its run, or a whole tag. They always pass it on.
#include "depart.h"
#include "guard.h"
#include "option.h"
#include "pad.h"
#include "parse.h"
#include "probe.h"

// A packet with less may expire on the way, as traceroute's do, through no fault of the path.
#define MIN_TTL 24
#define MIN_FRAME 64  // below it, Ethernet pads
#define REPLY_PORT 47806
#define DISCARD_PORT 9

struct source_prefix {
	u32 bits;
	u32 v6;
	u32 address[4];
};

// The sources whose packets are never touched.
struct {
	int (*type)[BPF_MAP_TYPE_LPM_TRIE];
	struct source_prefix *key;
	u8 *value;
	int (*max_entries)[1 << 17];
	int (*map_flags)[BPF_F_NO_PREALLOC];
} spared SEC(".maps");

// A candidate is a packet to a covered destination.
struct candidate {
	union ip *ip; // in the frame, or a copy
	bool v6;
	u64 rest;
	u32 route; // for IPv4, zero until it is needed
	bool paused;
	const struct packet *parsed; // null on the short way
	struct payload payload;
	u32 segments; // that an offload will cut it into, or zero
	bool uncut;   // it is merged, and cannot be a run
	bool own;
};

INLINE bool is_spared(const struct candidate *c)
{
	if (likely(!control.sparing))
		return false;
	u64 high = c->v6 ? c->ip->v6.source[0] : 0, low = c->v6 ? c->ip->v6.source[1] : MAPPED(c->ip->v4.source);
	struct source_prefix host = {32 + 128, c->v6, {high, high >> 32, low, low >> 32}};
	return bpf_map_lookup_elem(&spared, &host);
}

INLINE bool is_eligible(const struct candidate *c, u64 flow)
{
	return !(c->parsed && c->parsed->reserved) && (u16)flow >= config.skip_below && !is_spared(c);
}

INLINE u32 length_of(const struct candidate *c)
{
	return c->parsed ? bare_length(c->parsed) : c->v6 ? sizeof(struct ipv6) + be16(c->ip->v6.payload) : be16(c->ip->v4.length);
}

// is_fit reports whether an honest path would deliver the packet as it is, or as a run.
INLINE bool is_fit(const struct candidate *c)
{
	if (c->uncut || ttl_of(c->ip, c->v6) < MIN_TTL || (!c->own && !c->segments && length_of(c) > control.max_length))
		return false;
	return c->parsed ? c->parsed->intact : c->v6 || is_intact(&c->ip->v4);
}

INLINE u32 route_for(const struct candidate *c)
{
	return c->v6 || c->route ? c->route : route_to(&c->ip->v4.destination, false);
}

INLINE struct bearer bearer_of(const struct candidate *c, u64 flow, bool fit)
{
	return (struct bearer){
		.flow = flow, .ends = ends_of(c->ip, c->v6), .route = c->route, .length = length_of(c),
		.weight = c->segments ?: GATE, .merged = c->segments, .fit = fit, .paused = c->paused, .own = c->own,
	};
}

// stamp_fragment sets the ID or the flow label, and reports whether it did.
INLINE bool stamp_fragment(struct cpu *cpu, const struct candidate *c)
{
	u64 flow = flow_hash(c->ip, c->v6, c->rest, &config.flow_key);
	struct slot *slot = at(&slots, slot_of(flow));
	if (!slot)
		return false;
	bool eligible = (c->v6 || c->ip->v4.fragment & be16(IP_DF) || config.stamp_df_clear) && is_eligible(c, flow);
	bool stamps = eligible && !c->paused && !c->uncut;
	// Only a packet that would be the second of a run looks up its route for that.
	struct burst *burst = &slot->burst;
	bool inside = may_join(burst, flow, c->payload) && stamps && !c->segments && (burst->allowed || has_runs(route_for(c)));
	u32 gate;
	u16 id;
	if (inside) {
		gate = draw(cpu, GATE_BITS), id = join(burst, c->payload, c->v6);
	} else {
		u32 bits = draw(cpu, DRAW_BITS);
		gate = bits >> 16, id = be16(bits);
	}
	bool gated = c->segments || gate % GATE == 0;

	if (unlikely(gated || (!inside && eligible && is_running(slot, flow)))) {
		struct bearer b = bearer_of(c, flow, eligible && is_fit(c));
		if (gated) {
			b.route = route_for(c), b.inside = inside, b.id = id;
			start_probe(cpu, &slot->word, &b);
		}
		int fragment = !inside && eligible && is_running(slot, flow) ? continue_probe(cpu, slot, &b) : -1;
		if (fragment >= 0)
			id = fragment;
	}
	if (inside) {
		cpu->joined++;
	} else if (likely(stamps)) {
		cpu->heads++;
		if (c->segments)
			cpu->joined += c->segments - 1;
		// GRO takes each flow label for a flow of its own, so a new one within a burst reorders TCP.
		bool whole = c->v6 && (u8)(c->rest >> 32) == IPPROTO_TCP;
		begin_run(burst, flow, id, (struct payload){c->payload.size, c->payload.pushed || c->segments}, config.pause, whole);
	} else {
		end_run(burst, flow);
		return false;
	}
	if (c->v6)
		set_label(&c->ip->v6, be16(id));
	else
		set_id(&c->ip->v4, be16(id));
	return true;
}

INLINE void stamp_whole(void *ctx, bool tc, struct cpu *cpu, const struct candidate *c, struct packet *p, u32 mtu)
{
	u64 flow = flow_hash(c->ip, c->v6, c->rest, &config.flow_key);
	bool fit = is_eligible(c, flow) && is_fit(c);
	if (fit && !(has_room(ctx, tc, p, mtu) && (c->paused || open_gap(ctx, tc, p, cpu->scratch)))) {
		fit = false;
		cpu->no_room++;
	}
	// Filler takes 96 of these bits, and the gate four more.
	u64 first = next_random(&cpu->generator), second = next_random(&cpu->generator);
	struct option option = {.tag = {first, first >> 32, second >> 32}};
	if (c->segments || (second >> 16) % GATE == 0) {
		struct bearer b = bearer_of(c, flow, fit);
		whole_probe(cpu, &b, (u16 *)option.tag);
	}
	if (fit && !c->paused) {
		fill_gap(ctx, tc, p, &option);
		cpu->heads++;
	}
}

// begin reports false once the daemon's lease has run out. It sets start if the
// packet is to be padded.
INLINE bool begin(u64 *start)
{
	*start = 0;
	if (likely(!control.padding))
		return true;
	*start = bpf_ktime_get_ns();
	return *start + control.clock_offset <= control.lease;
}

// is_ours reports cover traffic and a prover's replies, which have their IDs already.
INLINE bool is_ours(const struct packet *p)
{
	u16 port = be16(p->rest >> 16);
	return protocol_of(p) == IPPROTO_UDP && (port == DISCARD_PORT || port == REPLY_PORT);
}

// A pseudowire's first bits can look like IP, and changing it would damage a
// customer's frame. So under MPLS, checksum and length must both agree.
INLINE bool is_surely_ip(void *ctx, bool tc, const struct packet *p)
{
	u32 frame = frame_length(ctx, tc);
	return p->intact && (p->offset + p->length == frame || (!p->v6 && frame <= MIN_FRAME));
}

INLINE int stamp_parsed(void *ctx, bool tc)
{
	struct cpu *cpu = at(&cpus, 0);
	if (!cpu || !(tc ? parse_tc(ctx, &cpu->packet) : parse_xdp(ctx, &cpu->packet)))
		return 0;
	struct packet *p = &cpu->packet;
	struct candidate c = {.ip = &p->ip, .v6 = p->v6, .rest = p->rest, .parsed = p, .own = tc && site.own};
	if ((p->mpls && !(config.stamp_mpls && is_surely_ip(ctx, tc, p))) || (c.own && is_ours(p)))
		return 0;
	c.route = c.v6 ? route_to(p->ip.v6.destination, true) : route_to(&p->ip.v4.destination, false);
	struct plan *plan = at(&plans, c.route);
	u64 start;
	if (!c.route || !plan || !begin(&start))
		return 0;
	c.paused = plan->paused;
	c.payload = parsed_payload(p);
	if (tc && (c.segments = segments_of(ctx, p)))
		cpu->merged += c.uncut = !plan->runs || !c.payload.size || c.segments > MAX_RUN || ((struct __sk_buff *)ctx)->gso_size < LEAST_HEAD;
	if (plan->whole)
		stamp_whole(ctx, tc, cpu, &c, p, mtu_of(plan));
	else if (stamp_fragment(cpu, &c) && !store(ctx, tc, p->offset, &p->ip, 12))
		cpu->heads--;
	return start && !c.uncut ? pad(start) : 0;
}

__attribute__((noinline)) int stamp_long_way(struct xdp_md *ctx)
{
	return stamp_parsed(ctx, false);
}

INLINE int stamp_short_way(const struct candidate *c)
{
	struct cpu *cpu = at(&cpus, 0);
	u64 start;
	if (!cpu || !begin(&start))
		return 0;
	stamp_fragment(cpu, c);
	if (unlikely(start))
		pad(start);
	return 0;
}

// has_fragments reports a route that the short way serves.
INLINE bool has_fragments(u32 route)
{
	struct plan *plan = at(&plans, route);
	return plan && !plan->whole && !plan->paused;
}

// The next three return this, and do not make the call: Linux 6.1 rounds each
// stack frame up to 32 bytes, and one more would pass its limit.
#define TAKE_LONG_WAY 1

INLINE int stamp_plain4(struct xdp_md *ctx, union ip *ip, u64 rest)
{
	u32 to = be32(ip->v4.destination), route;
	if (unlikely(!test_bit(&covered, to >> 8))) {
		if (!test_bit(&split, to >> 8) || !(route = route_of(to)))
			return 0;
		if (!has_fragments(route))
			return TAKE_LONG_WAY;
	}
	return stamp_short_way(&(struct candidate){.ip = ip, .rest = rest, .payload = plain_payload(ip, false, rest, end_of(ctx))});
}

INLINE int stamp_plain6(struct xdp_md *ctx, union ip *ip, u64 rest)
{
	u32 route = route_to(ip->v6.destination, true);
	if (!route)
		return 0;
	if (unlikely(!has_fragments(route)))
		return TAKE_LONG_WAY;
	return stamp_short_way(&(struct candidate){.ip = ip, .v6 = true, .rest = rest, .route = route, .payload = plain_payload(ip, true, rest, end_of(ctx))});
}

__attribute__((noinline)) int stamp_unusual(struct xdp_md *ctx)
{
	u16 type;
	u64 rest;
	union ip *ip = find_header(ctx, &type);
	if (!ip)
		return 0;
	if (type == be16(ETH_P_IPV6) && is_plain6(ctx, &ip->v6, &rest))
		return stamp_plain6(ctx, ip, rest);
	if (type == be16(ETH_P_IP) && is_plain4(ctx, &ip->v4, &rest))
		return stamp_plain4(ctx, ip, rest);
	return TAKE_LONG_WAY;
}

SEC("xdp.frags")
int stamp(struct xdp_md *ctx)
{
	u64 rest;
	union ip *ip = find_usual(ctx, &rest);
	if (unlikely((likely(ip) ? stamp_plain4(ctx, ip, rest) : stamp_unusual(ctx)) == TAKE_LONG_WAY))
		stamp_long_way(ctx);
	return XDP_PASS;
}

// Its stack is free again by the time that the packet is watched.
__attribute__((noinline)) int stamp_skb(struct __sk_buff *skb)
{
	return stamp_parsed(skb, true);
}

SEC("tc")
int stamp_tc(struct __sk_buff *skb)
{
	// What was forwarded has been stamped on its way in.
	if (site.own && skb->ingress_ifindex)
		return TC_NEXT;
	stamp_skb(skb);
	if (site.own) // the egress program may have run already
		watch_leaving(skb);
	return TC_NEXT;
}
