// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What whole tags need from the traffic that comes back: the path's MTU, and
// room in TCP's segments.
#pragma once
#include "parse.h"
#include "probe.h"

#define IPPROTO_ICMP 1
#define IPPROTO_ICMPV6 58
#define ICMP_FRAGMENTATION_NEEDED 0x0304 // type and code
#define ICMPV6_TOO_BIG 0x0200
// Told of less, a Linux sender keeps to this and clears DF, so routers fragment what we grow.
#define MIN_MTU4 552
#define MIN_MTU6 1280
#define TCP_CHECKSUM 16
#define TCP_SYN 0x02
#define TCP_END 0
#define TCP_NOP 1
#define TCP_MSS 2
#define TCP_AO 29 // authenticates the other options
#define MIN_MSS 536

INLINE struct plan *whole_plan(const void *address, bool v6)
{
	struct plan *plan = at(&plans, route_to(address, v6));
	return plan && plan->whole ? plan : 0;
}

// learn_mtu follows "packet too big". The sender lowers its own MTU to that
// figure, and if we went on growing its packets, they would all be lost. A message
// about a packet without a tag can wait: if tags do harm, one about them follows.
INLINE void learn_mtu(struct __sk_buff *skb, const struct packet *p)
{
	struct {
		u16 kind, checksum, mtu_high, mtu;
	} icmp;
	u32 from = p->offset + p->transport;
	if (!load(skb, true, from, &icmp, sizeof(icmp)) ||
	    (p->v6 ? icmp.kind != be16(ICMPV6_TOO_BIG) || icmp.mtu_high : icmp.kind != be16(ICMP_FRAGMENTATION_NEEDED)))
		return;
	// The quote may end anywhere behind the tags.
	struct packet quoted = {.offset = from + sizeof(icmp)};
	p->v6 ? parse_ipv6(skb, true, &quoted) : parse_ipv4(skb, true, &quoted);
	if (!quoted.tags)
		return;
	struct plan *plan = p->v6 ? whole_plan(quoted.ip.v6.destination, true) : whole_plan(&quoted.ip.v4.destination, false);
	u32 least = p->v6 ? MIN_MTU6 : MIN_MTU4, mtu = be16(icmp.mtu) < least ? least : be16(icmp.mtu);
	if (plan && mtu < mtu_of(plan))
		plan->learned = mtu;
}

// find_mss returns the offset of a SYN's MSS value in the frame, or zero.
__attribute__((noinline)) int find_mss(struct __sk_buff *skb, u32 next, u32 end)
{
	u32 found = 0;
	for (int i = 0; i < 40 && next + 2 <= end; i++) {
		u8 option[2];
		if (!load(skb, true, next, option, 2) || option[0] == TCP_AO)
			return 0;
		if (option[0] == TCP_END || (option[0] != TCP_NOP && option[1] < 2))
			break;
		if (option[0] == TCP_MSS && option[1] == 4 && next + 4 <= end)
			found = next + 2;
		next += option[0] == TCP_NOP ? 1 : option[1];
	}
	return found;
}

// clamp_mss takes a tag's size off the MSS that the far end offers. It subtracts,
// so that each verifier on a path makes its own room.
INLINE void clamp_mss(struct __sk_buff *skb, const struct packet *p)
{
	u32 tcp = p->offset + p->transport;
	if (!(p->tcp >> 8 & TCP_SYN))
		return;
	struct plan *plan = p->v6 ? whole_plan(p->ip.v6.source, true) : whole_plan(&p->ip.v4.source, false);
	struct cpu *cpu = at(&cpus, 0);
	u32 size = (p->tcp >> 4 & 15) * 4;
	if (!plan || !plan->clamp || !cpu || p->transport + size > p->length || now() > control.lease)
		return;
	u32 where = find_mss(skb, tcp + TCP_HEADER, tcp + size);
	u16 old;
	if (!where || !load(skb, true, where, &old, 2))
		return;
	int fits = mtu_of(plan) - TCP_HEADER - (p->v6 ? sizeof(struct ipv6) : sizeof(struct ipv4));
	int mss = (be16(old) < fits ? be16(old) : fits) - TAG_SIZE;
	u16 new = be16(mss);
	// Value and checksum change by opposite amounts, so the sum of the whole stays.
	if (mss < MIN_MSS || bpf_skb_store_bytes(skb, where, &new, 2, 0))
		return;
	bool odd = (where - tcp) & 1;
	bpf_l4_csum_replace(skb, tcp + TCP_CHECKSUM, odd ? be16(old) : old, odd ? be16(new) : new, 2);
	cpu->clamped++;
}

SEC("tc")
int guard(struct __sk_buff *skb)
{
	struct packet p = {};
	if (!parse_tc(skb, &p) || p.reserved || p.mpls)
		return TC_NEXT;
	if (protocol_of(&p) == IPPROTO_TCP)
		clamp_mss(skb, &p);
	else if (protocol_of(&p) == (p.v6 ? IPPROTO_ICMPV6 : IPPROTO_ICMP))
		learn_mtu(skb, &p);
	return TC_NEXT;
}
