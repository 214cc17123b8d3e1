// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The egress program. It runs on the uplinks, after routing, the firewall and NAT,
// and reports each probe whose packets all left for one neighbour, in order.
#pragma once
#include "pad.h"
#include "parse.h"
#include "probe.h"

// How far a probe has left. A prover finds it only if the rest takes the same way.
struct progress {
	u64 token;
	u64 way;
	u32 step;
	u16 run[2]; // as in a departure
};

// The last one is for cover traffic, whose probes leave one after the other.
PRIVATE_ARRAY(progress, struct progress, (1 << SLOT_BITS) + 1);

// A flow's last run, as it left. Counting here, and not as it is stamped, leaves out what this router drops.
struct left {
	u32 mark;
	u16 head;
	u16 size;
};

// A flow that loses its place only seems to have sent less.
#define LEFT_BITS 15
PRIVATE_ARRAY(left, struct left, 1 << LEFT_BITS);

// Keeps the type in the object, for the Go bindings.
const struct departure *const departure_type SEC(".rodata.types") = 0;

// way_of tells flows apart, and the packets of one that a prover would not count together.
INLINE u64 way_of(struct __sk_buff *skb, const union ip *ip, bool v6, u64 rest, u64 mac)
{
	return (stir(flow_hash(ip, v6, rest, &config.flow_key) + skb->ifindex) ^ mac) * 0x9e3779b97f4a7c15ULL;
}

INLINE struct left *left_of(u64 way, u8 ttl, u32 *mark)
{
	*mark = (way >> 16) + ttl;
	return at(&left, way >> (64 - LEFT_BITS));
}

// count_leaving adds a packet to its run. Own packets pass two programs, in either order.
INLINE void count_leaving(struct __sk_buff *skb, const union ip *ip, bool v6, u64 way, u32 size)
{
	u32 mark;
	struct left *run = left_of(way, ttl_of(ip, v6), &mark);
	u16 id = fragment_of(ip, v6);
	if (!run || !(site.own || skb->ingress_ifindex))
		return;
	if (run->mark == mark && is_past(id, run->head, MAX_RUN))
		run->size = add_size(run->size, size);
	else if (size >= LEAST_HEAD)
		*run = (struct left){mark, id, size};
}

INLINE void report_departure(struct __sk_buff *skb, const struct packet *p, u64 token, u64 mac, const struct progress *so_far)
{
	struct departure *event = bpf_ringbuf_reserve(&departures, sizeof(*event), 0);
	if (!event) // the probe goes unconfirmed, which the daemon counts
		return;
	struct ends ends = ends_of(&p->ip, p->v6);
	*event = (struct departure){.token = token, .source = {ends.source[0], ends.source[1]}, .ifindex = skb->ifindex};
	__builtin_memcpy(event->mac, &mac, sizeof(event->mac));
	if (so_far)
		event->run[0] = so_far->run[0], event->run[1] = so_far->run[1];
	if ((event->segments = segments_of(skb, p)) > 1)
		event->length = p->length - parsed_payload(p).size + skb->gso_size;
	read_content(skb, true, p, &event->content);
	bpf_ringbuf_submit(event, BPF_RB_NO_WAKEUP);
}

// confirm takes a packet off the list, if it is the one that is awaited under an ID.
OUTLINE int confirm(struct __sk_buff *skb, const struct packet *p, u16 id, u32 more, u64 mac)
{
	u64 *word = at(&awaited_ids, id / 64), bit = 1ULL << id % 64;
	struct awaited *a = at(&awaited, id);
	if (!word || !a || !(READ_ONCE(*word) & bit))
		return 0;
	struct ends ends = ends_of(&p->ip, p->v6);
	bool late = now() > a->deadline; // this router dropped it
	if (!late && a->check != check_of(ends.destination, more))
		return 0;
	__sync_fetch_and_and(word, ~bit);
	if (late)
		return 0;

	u64 token = a->token;
	struct progress *so_far = 0;
	if (a->step || !a->last) {
		u64 way = way_of(skb, &p->ip, p->v6, p->rest, mac);
		if (!(so_far = at(&progress, a->slot)) || (a->step && (so_far->token != token || so_far->way != way || so_far->step != a->step)))
			return 0;
		if (!a->step)
			*so_far = (struct progress){token, way};
		so_far->step++;
		u32 mark;
		struct left *run;
		if (a->measure && (run = left_of(way, ttl_of(&p->ip, p->v6), &mark)) && run->mark == mark && is_past(a->drawn, run->head, MAX_RUN))
			so_far->run[so_far->step > 1] = run->size;
	}
	if (a->last)
		report_departure(skb, p, token, mac, so_far);
	return 0;
}

__attribute__((noinline)) int depart_long_way(struct __sk_buff *skb)
{
	struct packet p = {};
	u64 mac = 0;
	// A packet that this router has fragmented is no use to a prover.
	if (!parse_tc(skb, &p) || p.reserved || (!site.bare && !load(skb, true, 0, &mac, 6)))
		return 0;
	u16 tag[3];
	if (p.tags && load(skb, true, p.offset + p.tags_at + 4, tag, sizeof(tag))) // ours is the first
		confirm(skb, &p, be16(tag[0]), (u32)be16(tag[1]) << 16 | be16(tag[2]), mac);
	confirm(skb, &p, fragment_of(&p.ip, p.v6), 0, mac);
	count_leaving(skb, &p.ip, p.v6, way_of(skb, &p.ip, p.v6, p.rest, mac), parsed_payload(&p).size);
	return 0;
}

// depart_plain reports false for a packet that must take the long way.
INLINE bool depart_plain(struct __sk_buff *skb, const union ip *ip, bool v6, const void *end)
{
	if (unlikely(test_bit(&awaited_ids, fragment_of(ip, v6))))
		return false;
	u8 protocol = v6 ? ip->v6.next : ip->v4.protocol;
	if (skb->len < LEAST_HEAD || (protocol != IPPROTO_TCP && protocol != IPPROTO_UDP) || (!v6 && ip->v4.fragment & be16(IP_FRAGMENT)))
		return true;
	const u32 *ports = (void *)ip + (v6 ? sizeof(struct ipv6) : sizeof(struct ipv4));
	if ((void *)ports + TCP_HEADER > end)
		return false;
	u64 rest = rest_of(v6 ? 0 : ip->v4.fragment & be16(IP_DF), protocol, *ports), mac = *(u64 *)((void *)ip - ETH_HLEN) << 16 >> 16;
	count_leaving(skb, ip, v6, way_of(skb, ip, v6, rest, mac), plain_payload(ip, v6, rest, end).size);
	return true;
}

// depart_short_way deals, at little cost, with most packets that carry no fragment of a probe.
__attribute__((noinline)) int depart_short_way(struct __sk_buff *skb)
{
	void *start = (void *)(long)skb->data, *end = (void *)(long)skb->data_end;
	union ip *ip = start + ETH_HLEN;
	if (site.bare || unlikely((void *)ip + sizeof(struct ipv4) > end))
		return false;
	u16 type = *(u16 *)(start + ETH_HLEN - 2);
	if (likely(type == be16(ETH_P_IP) && ip->v4.version_ihl == 0x45))
		return depart_plain(skb, ip, false, end);
	return type == be16(ETH_P_IPV6) && ip->v6.next != IPPROTO_HOPOPTS && ip->v6.next != IPPROTO_DSTOPTS && depart_plain(skb, ip, true, end);
}

INLINE void watch_leaving(struct __sk_buff *skb)
{
	u64 start = begin_leaving();
	if (unlikely(!depart_short_way(skb)))
		depart_long_way(skb);
	if (unlikely(start))
		pad_leaving(start);
}

SEC("tc")
int depart(struct __sk_buff *skb)
{
	watch_leaving(skb);
	return TC_NEXT;
}
