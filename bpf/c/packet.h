// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Finding the IPv4 header and the flow. Both programs must agree on these.
#pragma once
#include "kernel.h"

#define ETH_P_IP 0x0800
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

INLINE bool is_vlan(u16 type)
{
	return type == be16(ETH_P_8021Q) || type == be16(ETH_P_8021AD) || type == be16(ETH_P_QINQ);
}

INLINE u32 header_length(const struct ipv4 *ip)
{
	return (ip->version_ihl & 0xf) * 4;
}

// find_ipv4 returns the header behind up to two VLAN tags, or null unless the
// packet is well formed and whole. XDP runs before the kernel's own checks.
INLINE struct ipv4 *find_ipv4(struct xdp_md *ctx)
{
	void *start = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	void *next = start + ETH_HLEN;

	// What would be too short for an IPv4 header is too short for two tags as well.
	if (next + sizeof(struct ipv4) > end)
		return 0;
	u16 type = *(u16 *)(next - 2);
	if (unlikely(type != be16(ETH_P_IP))) {
		if (!is_vlan(type))
			return 0;
		next += 4;
		type = *(u16 *)(next - 2);
		if (is_vlan(type)) {
			next += 4;
			type = *(u16 *)(next - 2);
		}
		if (type != be16(ETH_P_IP) || next + sizeof(struct ipv4) > end)
			return 0;
	}

	struct ipv4 *ip = next;
	u32 length = be16(ip->length);
	if (unlikely((u8)(ip->version_ihl - 0x45) > 0x4f - 0x45 || length < header_length(ip)))
		return 0;
	u64 frame = next - start + length;
	if (unlikely(frame > (u64)(end - start)) && frame > bpf_xdp_get_buff_len(ctx))
		return 0;
	return ip;
}

// A fragment needs its ID, and AH authenticates it.
INLINE bool id_is_reserved(const struct ipv4 *ip)
{
	return ip->fragment & be16(IP_FRAGMENT) || ip->protocol == IPPROTO_AH;
}

// set_id updates the checksum incrementally (RFC 1624), so a damaged header stays damaged.
INLINE void set_id(struct ipv4 *ip, u16 id)
{
	u32 sum = (u16)~ip->checksum + (u16)~ip->id + id;
	sum = (sum & 0xffff) + (sum >> 16);
	ip->checksum = ~(sum + (sum >> 16));
	ip->id = id;
}

struct hash_key {
	u64 word[4];
};

// A flow is addresses, protocol, ports and the DF bit. These are the last three.
INLINE u64 flow_rest(struct xdp_md *ctx, const struct ipv4 *ip)
{
	u64 p = ip->protocol;
	u64 rest = (u64)(ip->fragment & be16(IP_DF)) << 40 | p << 32;
	if (likely(p == IPPROTO_TCP) || likely(p == IPPROTO_UDP) || p == IPPROTO_DCCP || p == IPPROTO_SCTP || p == IPPROTO_UDPLITE) {
		u32 offset = header_length(ip);
		const u32 *ports = (void *)ip + offset;
		if (likely((void *)(ports + 1) <= (void *)(long)ctx->data_end && offset + 4 <= be16(ip->length)))
			rest |= *ports;
	}
	return rest;
}

// find_flow is find_ipv4 and flow_rest for a packet whose ID is not reserved.
// Untagged, whole TCP or UDP without options takes a short path to the same result.
INLINE struct ipv4 *find_flow(struct xdp_md *ctx, u64 *rest)
{
	void *start = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;
	struct ipv4 *ip = start + ETH_HLEN;
	if (likely((void *)(ip + 1) + 4 <= end && *(u16 *)((void *)ip - 2) == be16(ETH_P_IP) && ip->version_ihl == 0x45)) {
		u64 length = be16(ip->length), fragment = ip->fragment, p = ip->protocol;
		if (likely(length >= 24 && (void *)ip + length <= end && !(fragment & ~be16(IP_DF)) && (p == IPPROTO_TCP || p == IPPROTO_UDP))) {
			*rest = fragment << 40 | p << 32 | *(u32 *)(ip + 1);
			return ip;
		}
	}
	ip = find_ipv4(ctx);
	if (!ip || id_is_reserved(ip))
		return 0;
	*rest = flow_rest(ctx, ip);
	return ip;
}

// flow_hash is keyed so that outsiders cannot aim flows at one slot, but it is
// not cryptographic.
INLINE u64 flow_hash(const struct ipv4 *ip, u64 rest, const volatile struct hash_key *key)
{
	u64 h = (key->word[0] + ip->source) * (key->word[1] + ip->destination) + (rest ^ key->word[2]) * (key->word[3] | 1);
	h ^= h >> 32;
	return h * 0x9e3779b97f4a7c15ULL;
}
