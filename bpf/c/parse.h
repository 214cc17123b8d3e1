// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The long way to a packet: VLANs, PPPoE, MPLS, options and extension headers,
// at XDP or TC, however the kernel has laid the frame out in memory.
// internal/probe/frame is its twin.
#pragma once
#include "run.h"

#define ETH_P_MPLS 0x8847
#define ETH_P_PPPOE 0x8864
#define PPPOE_SESSION 0x1100 // version 1, type 1, code 0
#define PPP_IP 0x0021
#define PPP_IPV6 0x0057
#define MAX_LABELS 8
#define IPPROTO_HOPOPTS 0
#define IPPROTO_ROUTING 43
#define IPPROTO_FRAGMENT 44
#define IPPROTO_DSTOPTS 60
// The most bytes of other extension headers that a packet with tags may have.
#define MAX_CHAIN 96

// A whole tag takes 16 bytes: four that mark it, and its own twelve.
#define TAG_SIZE 16
#define TAG_MARK4 0x1e107201 // option 30 of RFC 4727, its length, "r", and version 1
#define TAG_MARK6 0x1e0c     // option 0x1e of RFC 4727, and its data's length
#define MAX_TAGS4 2
#define MAX_TAGS6 4

// Where a TC program is attached.
struct site {
	u8 bare; // the device has no Ethernet header
	u8 own;  // on the way out, for the router's own traffic
};

const volatile struct site site;

struct packet {
	union ip ip; // a copy of the fixed header
	u64 rest;
	u32 offset;    // of the IP header in the frame
	u32 pppoe;     // of PPPoE's length field, or zero
	u32 length;    // of the IP packet
	u32 tags_at;   // from the IP header to where whole tags begin, or would
	u32 transport; // from the IP header to what follows its options or chain
	u32 tags;
	u16 tcp;       // the two bytes at TCP_FLAGS_AT
	u8 after_tags; // IPv6: the type of the header at tags_at
	bool v6;
	bool reserved; // a fragment, AH, source routing, or too long a chain: hands off
	bool intact;   // its header checksum is right, or it has none
	bool mpls;
};

INLINE bool load(void *ctx, bool tc, u32 offset, void *to, u32 length)
{
	return !(tc ? bpf_skb_load_bytes(ctx, offset, to, length) : bpf_xdp_load_bytes(ctx, offset, to, length));
}

INLINE bool store(void *ctx, bool tc, u32 offset, const void *from, u32 length)
{
	return !(tc ? bpf_skb_store_bytes(ctx, offset, from, length, BPF_F_RECOMPUTE_CSUM) : bpf_xdp_store_bytes(ctx, offset, from, length));
}

INLINE u32 frame_length(void *ctx, bool tc)
{
	return tc ? ((struct __sk_buff *)ctx)->len : bpf_xdp_get_buff_len(ctx);
}

// bare_length is a packet's length without whole tags, which later verifiers may add to.
INLINE u32 bare_length(const struct packet *p)
{
	return p->length - TAG_SIZE * p->tags;
}

// parse_bare finds the IP header where there is no Ethernet header. Some tunnel
// devices leave their outer headers in front of it.
INLINE u16 parse_bare(struct __sk_buff *skb, struct packet *p)
{
	u16 type = skb->protocol;
	union {
		u64 all;
		u16 word[4];
	} want;
	u64 got;
	if (bpf_skb_load_bytes_relative(skb, 0, &want, sizeof(want), BPF_HDR_START_NET))
		return type; // the header is in no linear buffer, so nothing has been left before it
	if (load(skb, true, 0, &got, sizeof(got)) && got == want.all)
		return type;
	p->offset = skb->len - (type == be16(ETH_P_IPV6) ? sizeof(struct ipv6) + be16(want.word[2]) : be16(want.word[1]));
	return load(skb, true, p->offset, &got, sizeof(got)) && got == want.all ? type : 0;
}

// parse_link sets the IP header's offset, and returns its Ethernet type or zero.
INLINE u16 parse_link(void *ctx, bool tc, struct packet *p)
{
	u16 word[4];
	if (tc && site.bare)
		return parse_bare(ctx, p);
	u32 offset = ETH_HLEN;
	// TC has taken the outer tag off, and so counts one.
	int vlans = tc && ((struct __sk_buff *)ctx)->vlan_present;
	for (int i = 0; i < 3; i++, offset += 4) {
		if (!load(ctx, tc, offset - 2, word, 2))
			return 0;
		if (!is_vlan(word[0]) || i + vlans >= 2)
			break;
	}
	u16 type = word[0];
	p->offset = offset;
	if (type == be16(ETH_P_PPPOE)) {
		if (!load(ctx, tc, offset, word, 8) || word[0] != be16(PPPOE_SESSION))
			return 0;
		p->pppoe = offset + 4, p->offset = offset + 8;
		return word[3] == be16(PPP_IP) ? be16(ETH_P_IP) : word[3] == be16(PPP_IPV6) ? be16(ETH_P_IPV6) : 0;
	}
	if (type != be16(ETH_P_MPLS))
		return type;
	// Nothing names what lies under the last label, so its first four bits must do.
	u8 *label = (u8 *)word;
	for (int i = 0; i < MAX_LABELS && load(ctx, tc, offset, label, 5); i++) {
		offset += 4;
		if (label[2] & 1) {
			p->offset = offset, p->mpls = true;
			return label[4] >> 4 == 6 ? be16(ETH_P_IPV6) : be16(ETH_P_IP);
		}
	}
	return 0;
}

// parse_ipv4 returns the transport protocol, or -1 for a malformed packet.
INLINE int parse_ipv4(void *ctx, bool tc, struct packet *p)
{
	struct ipv4 *ip = &p->ip.v4;
	if (!load(ctx, tc, p->offset, ip, sizeof(*ip)) || (u8)(ip->version_ihl - 0x45) > 0x4f - 0x45)
		return -1;
	u32 header = (ip->version_ihl & 0xf) * 4, *words = (u32 *)ip, word;
	u64 sum = (u64)words[0] + words[1] + words[2] + words[3] + words[4];
	p->length = be16(ip->length), p->tags_at = sizeof(*ip), p->transport = header;
	for (u32 next = sizeof(*ip); next < header && next < 60; next += 4) {
		if (!load(ctx, tc, p->offset + next, &word, 4))
			return -1;
		sum += word;
		if (word == be32(TAG_MARK4) && next == sizeof(*ip) + TAG_SIZE * p->tags && next + TAG_SIZE <= header)
			p->tags++;
	}
	p->intact = sum % 0xffff == 0;
	p->reserved = id_is_reserved(ip);
	return ip->protocol;
}

// parse_ipv6 is parse_ipv4 for IPv6. It stops at a header that reserves the packet.
INLINE int parse_ipv6(void *ctx, bool tc, struct packet *p)
{
	struct ipv6 *ip = &p->ip.v6;
	if (!load(ctx, tc, p->offset, ip, sizeof(*ip)) || ip->version_class >> 4 != 6)
		return -1;
	p->length = sizeof(*ip) + be16(ip->payload), p->tags_at = sizeof(*ip), p->intact = true;
	u32 next = ip->next, end = sizeof(*ip);
	p->after_tags = next;
	for (int i = 0; i < MAX_CHAIN / 8 + 2 && (next == IPPROTO_DSTOPTS || (next == IPPROTO_HOPOPTS && i == 0)); i++) {
		struct {
			u8 next, length;
			u16 option;
		} header;
		if (!load(ctx, tc, p->offset + end, &header, sizeof(header)))
			return -1;
		u32 size = 8 + 8 * header.length;
		if (next == IPPROTO_HOPOPTS)
			p->tags_at += size, p->after_tags = header.next;
		else if (end == p->tags_at && header.option == be16(TAG_MARK6) && size % TAG_SIZE == 0 && size <= MAX_TAGS6 * TAG_SIZE)
			p->tags = size / TAG_SIZE;
		next = header.next, end += size;
		if (end - TAG_SIZE * p->tags > sizeof(*ip) + MAX_CHAIN) {
			p->reserved = true;
			break;
		}
	}
	p->transport = end;
	if (next == IPPROTO_HOPOPTS || next == IPPROTO_ROUTING || next == IPPROTO_FRAGMENT || next == IPPROTO_AH)
		p->reserved = true;
	return next;
}

// parse reports whether the frame holds a well-formed, whole IP packet. Both
// hooks run before the kernel's own checks.
INLINE bool parse(void *ctx, bool tc, struct packet *p)
{
	*p = (struct packet){};
	u16 type = parse_link(ctx, tc, p);
	int protocol = -1;
	if (type == be16(ETH_P_IP))
		protocol = parse_ipv4(ctx, tc, p);
	else if (type == be16(ETH_P_IPV6))
		protocol = parse_ipv6(ctx, tc, p), p->v6 = true;
	if (protocol < 0 || p->length > 0xffff || p->transport > p->length || p->offset + p->length > frame_length(ctx, tc))
		return false;
	u32 words[4] = {};
	if (protocol == IPPROTO_TCP && p->transport + sizeof(words) <= p->length)
		load(ctx, tc, p->offset + p->transport, words, sizeof(words));
	else if (has_ports(protocol) && p->transport + 4 <= p->length)
		load(ctx, tc, p->offset + p->transport, words, 4);
	p->tcp = words[TCP_FLAGS_AT / 4];
	p->rest = rest_of(p->v6 ? 0 : p->ip.v4.fragment & be16(IP_DF), protocol, words[0]);
	return true;
}

// As global functions, the kernel checks these once, and not for each way through them.
__attribute__((noinline)) int parse_xdp(struct xdp_md *ctx, struct packet *p)
{
	return p && parse(ctx, false, p);
}

__attribute__((noinline)) int parse_tc(struct __sk_buff *skb, struct packet *p)
{
	return p && parse(skb, true, p);
}

INLINE u8 protocol_of(const struct packet *p)
{
	return p->rest >> 32;
}

INLINE struct payload parsed_payload(const struct packet *p)
{
	return payload_of(p->rest, p->length - p->transport, p->tcp);
}

// segments_of returns how many packets an offload will cut one into, or zero if it is not merged.
INLINE u32 segments_of(const struct __sk_buff *skb, const struct packet *p)
{
	u32 each = skb->gso_size, size = parsed_payload(p).size ?: p->length;
	return each ? (size + each - 1) / each : 0;
}
