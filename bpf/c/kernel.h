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
#define likely(x) __builtin_expect(!!(x), 1)
#define unlikely(x) __builtin_expect(!!(x), 0)
#define READ_ONCE(x) (*(volatile typeof(x) *)&(x))
// Stops the compiler from reasoning about a value, and so from turning
// arithmetic into branches or dropping a bound that the verifier needs.
#define OPAQUE(x) asm volatile("" : "+r"(x))

// The objects are built for little-endian machines only.
#define be16(x) __builtin_bswap16(x)
#define be32(x) __builtin_bswap32(x)

#define XDP_PASS 2
#define BPF_MAP_TYPE_ARRAY 2
#define BPF_MAP_TYPE_PERCPU_ARRAY 6
#define BPF_MAP_TYPE_RINGBUF 27
#define BPF_F_MMAPABLE (1U << 10)
#define BPF_RB_NO_WAKEUP 1

struct xdp_md {
	u32 data;
	u32 data_end;
	u32 data_meta;
	u32 ingress_ifindex;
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
static void *(*const bpf_ringbuf_reserve)(void *ring, u64 size, u64 flags) = (void *)131;
static void (*const bpf_ringbuf_submit)(void *data, u64 flags) = (void *)132;
static u64 (*const bpf_xdp_get_buff_len)(struct xdp_md *ctx) = (void *)188;

INLINE void *at(void *array, u32 index)
{
	return bpf_map_lookup_elem(array, &index);
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
