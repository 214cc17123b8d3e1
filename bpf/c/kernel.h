// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The few parts of the kernel's eBPF ABI that we use. They are declared here so
// that the objects depend on the compiler alone, not on installed headers.
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef _Bool bool;

#define true 1
#define false 0
#define SEC(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
#define OUTLINE static __attribute__((noinline, unused))
#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)
#define READ_ONCE(x) (*(volatile typeof(x) *)&(x))
// Stops the compiler from reasoning about a value, and so from turning
// arithmetic into branches or dropping a bound that the verifier needs.
#define OPAQUE(x) asm volatile("" : "+r"(x))

// The objects are built for little-endian machines only.
#define be16(x) __builtin_bswap16(x)
#define be32(x) __builtin_bswap32(x)
#define be64(x) __builtin_bswap64(x)

#define XDP_PASS 2
#define TC_NEXT (-1) // go on to the next program, in tcx and in clsact
#define BPF_MAP_TYPE_ARRAY 2
#define BPF_MAP_TYPE_PERCPU_ARRAY 6
#define BPF_MAP_TYPE_LPM_TRIE 11
#define BPF_MAP_TYPE_RINGBUF 27
#define BPF_F_NO_PREALLOC 1
#define BPF_F_MMAPABLE (1U << 10)
#define BPF_RB_NO_WAKEUP 1
#define BPF_F_RECOMPUTE_CSUM 1
#define BPF_ADJ_ROOM_NET 0
#define BPF_F_ADJ_ROOM_NO_CSUM_RESET (1 << 5)
#define BPF_HDR_START_NET 1

struct xdp_md {
	u32 data;
	u32 data_end;
	u32 data_meta;
	u32 ingress_ifindex;
};

struct __sk_buff {
	u32 len;
	u32 pkt_type;
	u32 mark;
	u32 queue_mapping;
	u32 protocol;
	u32 vlan_present;
	u32 vlan_tci;
	u32 vlan_proto;
	u32 priority;
	u32 ingress_ifindex;
	u32 ifindex;
	u32 unused[8];
	u32 data;
	u32 data_end;
	u32 unused_too[23];
	u32 gso_size;
};

#define ARRAY(name, kind, element, entries, flags) \
	struct {                                   \
		int (*type)[kind];                 \
		u32 *key;                          \
		element *value;                    \
		int (*max_entries)[entries];       \
		int (*map_flags)[flags];           \
	} name SEC(".maps")

// A shared array is mapped into the daemon. Its elements are multiples of 8 bytes.
#define SHARED_ARRAY(name, element, entries) ARRAY(name, BPF_MAP_TYPE_ARRAY, element, entries, BPF_F_MMAPABLE)
#define PRIVATE_ARRAY(name, element, entries) ARRAY(name, BPF_MAP_TYPE_ARRAY, element, entries, 0)
#define PER_CPU(name, element) ARRAY(name, BPF_MAP_TYPE_PERCPU_ARRAY, element, 1, 0)

#define RING(name)                                 \
	struct {                                   \
		int (*type)[BPF_MAP_TYPE_RINGBUF]; \
		int (*max_entries)[1 << 22];       \
	} name SEC(".maps")

static void *(*const bpf_map_lookup_elem)(void *map, const void *key) = (void *)1;
static u64 (*const bpf_ktime_get_ns)(void) = (void *)5;
static long (*const bpf_skb_store_bytes)(void *skb, u32 offset, const void *from, u32 length, u64 flags) = (void *)9;
static long (*const bpf_l4_csum_replace)(void *skb, u32 offset, u64 from, u64 to, u64 size) = (void *)11;
static long (*const bpf_skb_load_bytes)(const void *skb, u32 offset, void *to, u32 length) = (void *)26;
static long (*const bpf_xdp_adjust_head)(void *ctx, int delta) = (void *)44;
static long (*const bpf_skb_adjust_room)(void *skb, int delta, u32 mode, u64 flags) = (void *)50;
static long (*const bpf_skb_load_bytes_relative)(const void *skb, u32 offset, void *to, u32 length, u32 from) = (void *)68;
static u64 (*const bpf_jiffies64)(void) = (void *)118;
static void *(*const bpf_ringbuf_reserve)(void *ring, u64 size, u64 flags) = (void *)131;
static void (*const bpf_ringbuf_submit)(void *data, u64 flags) = (void *)132;
static long (*const bpf_check_mtu)(void *ctx, u32 ifindex, u32 *mtu, int delta, u64 flags) = (void *)163;
static u64 (*const bpf_xdp_get_buff_len)(struct xdp_md *ctx) = (void *)188;
static long (*const bpf_xdp_load_bytes)(void *ctx, u32 offset, void *to, u32 length) = (void *)189;
static long (*const bpf_xdp_store_bytes)(void *ctx, u32 offset, const void *from, u32 length) = (void *)190;

// shifted is word >> by % 64. eBPF takes the remainder itself, which C cannot say.
INLINE u64 shifted(u64 word, u64 by)
{
	asm("%0 >>= %1" : "+r"(word) : "r"(by));
	return word;
}

INLINE void *at(void *array, u32 index)
{
	return bpf_map_lookup_elem(array, &index);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
