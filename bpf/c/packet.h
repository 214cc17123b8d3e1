// SPDX-License-Identifier: MIT OR GPL-2.0-only
// IP headers, flows, and XDP's short way to them. parse.h is the long way, for
// every other frame and for TC. Both programs must agree on these.
#pragma once
#include "kernel.h"

#define ETH_P_IP 0x0800
#define ETH_P_IPV6 0x86dd
#define ETH_P_8021Q 0x8100
#define ETH_P_8021AD 0x88a8
#define ETH_P_QINQ 0x9100
#define ETH_HLEN 14
#define IP_DF 0x4000
#define IP_FRAGMENT 0x3fff // more-fragments and the offset
#define IPPROTO_TCP 6
#define IPPROTO_UDP 17
#define IPPROTO_DCCP 33
#define IPPROTO_AH 51
#define IPPROTO_SCTP 132
#define IPPROTO_UDPLITE 136

struct ipv4 {
	u8 version_ihl;
	u8 tos;
	u16 length;
	u16 id;
	u16 fragment;
	u8 ttl;
	u8 protocol;
	u16 checksum;
	u32 source;
	u32 destination;
};

struct ipv6 {
	u8 version_class;
	u8 class_label; // the flow label's top four bits are the low ones here
	u16 label;
	u16 payload;
	u8 next;
	u8 hop_limit;
	u64 source[2];
	u64 destination[2];
};

union ip {
	struct ipv4 v4;
	struct ipv6 v6;
};

// The two ends of a packet, as events report them. IPv4 addresses are mapped into IPv6.
struct ends {
	u64 source[2];
	u64 destination[2];
};

#define MAPPED(address) ((u64)(address) << 32 | 0xffff0000)

INLINE struct ends ends_of(const union ip *ip, bool v6)
{
	if (v6)
		return (struct ends){{ip->v6.source[0], ip->v6.source[1]}, {ip->v6.destination[0], ip->v6.destination[1]}};
	return (struct ends){{0, MAPPED(ip->v4.source)}, {0, MAPPED(ip->v4.destination)}};
}

INLINE bool is_vlan(u16 type)
{
	return type == be16(ETH_P_8021Q) || type == be16(ETH_P_8021AD) || type == be16(ETH_P_QINQ);
}

INLINE bool has_ports(u64 p)
{
	return likely(p == IPPROTO_TCP) || likely(p == IPPROTO_UDP) || p == IPPROTO_DCCP || p == IPPROTO_SCTP || p == IPPROTO_UDPLITE;
}

// A fragment needs its ID, and AH authenticates it.
INLINE bool id_is_reserved(const struct ipv4 *ip)
{
	return ip->fragment & be16(IP_FRAGMENT) || ip->protocol == IPPROTO_AH;
}

// A flow is addresses, protocol, ports and the DF bit. Its "rest" is the last three.
INLINE u64 rest_of(u64 df, u64 protocol, u32 ports)
{
	return df << 40 | protocol << 32 | ports;
}

// skip_vlans returns the header behind up to two VLAN tags, with its type. The
// frame must hold 22 bytes.
INLINE void *skip_vlans(void *start, u16 *type)
{
	void *next = start + ETH_HLEN;
#pragma unroll
	for (int i = 0; i < 2 && is_vlan(*(u16 *)(next - 2)); i++)
		next += 4;
	*type = *(u16 *)(next - 2);
	return next;
}

INLINE void *end_of(struct xdp_md *ctx)
{
	return (void *)(long)ctx->data_end;
}

INLINE bool is_whole(struct xdp_md *ctx, void *ip, u64 length)
{
	// Linux 6.1 forgets the bounds of a value whose bytes were swapped.
	OPAQUE(length);
	length &= 0xffff;
	return likely(ip + length <= end_of(ctx)) || ip - (void *)(long)ctx->data + length <= bpf_xdp_get_buff_len(ctx);
}

// is_plain4 reports whole, unfragmented TCP or UDP without options, and sets its rest.
INLINE bool is_plain4(struct xdp_md *ctx, struct ipv4 *ip, u64 *rest)
{
	if (unlikely((void *)(ip + 1) + 4 > end_of(ctx) || ip->version_ihl != 0x45))
		return false;
	u64 length = be16(ip->length), fragment = ip->fragment, p = ip->protocol;
	if (unlikely(length < 24 || fragment & ~be16(IP_DF) || (p != IPPROTO_TCP && p != IPPROTO_UDP) || !is_whole(ctx, ip, length)))
		return false;
	*rest = rest_of(ip->fragment, ip->protocol, *(u32 *)(ip + 1));
	return true;
}

// is_plain6 reports whole TCP or UDP without extension headers, and sets its rest.
INLINE bool is_plain6(struct xdp_md *ctx, struct ipv6 *ip, u64 *rest)
{
	if (unlikely((void *)(ip + 1) + 4 > end_of(ctx) || ip->version_class >> 4 != 6))
		return false;
	u64 payload = be16(ip->payload), p = ip->next;
	if (unlikely(payload < 4 || payload > 0xffff - sizeof(*ip) || (p != IPPROTO_TCP && p != IPPROTO_UDP) || !is_whole(ctx, ip, sizeof(*ip) + payload)))
		return false;
	*rest = rest_of(0, ip->next, *(u32 *)(ip + 1));
	return true;
}

// find_usual is find_header and is_plain4 for the commonest frame: untagged, and
// in one buffer. It returns null for any other.
INLINE union ip *find_usual(struct xdp_md *ctx, u64 *rest)
{
	void *start = (void *)(long)ctx->data, *end = end_of(ctx);
	struct ipv4 *ip = start + ETH_HLEN;
	// One load takes the Ethernet type, the version and the header's length.
	if (unlikely((void *)(ip + 1) + 4 > end || (*(u32 *)((void *)ip - 2) & 0xffffff) != (0x45 << 16 | be16(ETH_P_IP))))
		return 0;
	u64 length = be16(ip->length), fragment = ip->fragment, p = ip->protocol;
	if (unlikely(length < 24 || length > (u64)(end - (void *)ip) || fragment & ~be16(IP_DF) || (p != IPPROTO_TCP && p != IPPROTO_UDP)))
		return 0;
	*rest = rest_of(fragment, p, *(u32 *)(ip + 1));
	return (void *)ip;
}

// find_header returns what follows the Ethernet header and its VLAN tags, or
// null if the frame is too short for any IP packet.
INLINE void *find_header(struct xdp_md *ctx, u16 *type)
{
	void *start = (void *)(long)ctx->data;
	if (unlikely(start + ETH_HLEN + sizeof(struct ipv4) > end_of(ctx)))
		return 0;
	*type = *(u16 *)(start + ETH_HLEN - 2);
	return likely(*type == be16(ETH_P_IP)) || *type == be16(ETH_P_IPV6) ? start + ETH_HLEN : skip_vlans(start, type);
}

INLINE u16 fold(u32 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

// is_intact checks the checksum of a header without options.
INLINE bool is_intact(const struct ipv4 *ip)
{
	const u32 *words = (void *)ip;
	u64 sum = (u64)words[0] + words[1] + words[2] + words[3] + words[4];
	return fold((sum >> 16) + (u16)sum) == 0xffff;
}

INLINE u8 ttl_of(const union ip *ip, bool v6)
{
	u32 ttl = ip->v4.ttl;
	if (!__builtin_constant_p(v6))
		OPAQUE(ttl); // as in fragment_of
	return v6 ? ip->v6.hop_limit : ttl;
}

// set_id updates the checksum incrementally (RFC 1624), so a damaged header stays damaged.
INLINE void set_id(struct ipv4 *ip, u16 id)
{
	ip->checksum = ~fold((u16)~ip->checksum + (u16)~ip->id + id);
	ip->id = id;
}

// set_label also sets the label's top bit: zero would mean that there is none.
INLINE void set_label(struct ipv6 *ip, u16 low)
{
	ip->class_label |= 0x08;
	ip->label = low;
}

// fragment_of reads the ID, or the low 16 bits of the flow label.
INLINE u16 fragment_of(const union ip *ip, bool v6)
{
	u32 id = ip->v4.id;
	if (!__builtin_constant_p(v6))
		OPAQUE(id); // or the compiler picks the field with an OR on the pointer
	return be16(v6 ? ip->v6.label : id);
}

struct hash_key {
	u64 word[4];
};

INLINE u64 stir(u64 h)
{
	return h ^ h >> 32;
}

// flow_hash is keyed so that outsiders cannot aim flows at one slot, but it is
// not cryptographic.
INLINE u64 flow_hash(const union ip *ip, bool v6, u64 rest, const volatile struct hash_key *key)
{
	u64 source = ip->v4.source, destination = ip->v4.destination;
	if (v6) {
		source = stir((stir(ip->v6.source[0] * (key->word[1] | 1)) + ip->v6.source[1]) * (key->word[2] | 1));
		destination = stir((stir(ip->v6.destination[0] * (key->word[0] | 1)) + ip->v6.destination[1]) * (key->word[3] | 1));
	}
	return stir((key->word[0] + source) * (key->word[1] + destination) + (rest ^ key->word[2]) * (key->word[3] | 1)) * 0x9e3779b97f4a7c15ULL;
}
