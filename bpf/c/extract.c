// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The prover's programs: they slide a window over the heads of each flow's runs,
// and report the windows and whole tags that may hold a secret. They change
// nothing, and always pass.
#include "content.h"
#include "filter.h"
#include "parse.h"
#include "window.h"

#define WAYS 4
#define RECENT_BITS 8
// A window idle for longer than this, in ticks of 100 ms, holds no probe worth saving.
#define LIVE_TICKS 10

// A bucket is one cache line. CPUs share buckets without a lock: each flow
// writes only its own window, and a lost race costs at most one probe.
struct bucket {
	struct window way[WAYS];
};

// The table is a hot part, small enough to stay in cache, and a larger spill part
// for the flows that find their hot bucket full.
struct config {
	struct hash_key flow_key;
	u64 hot_buckets;
	u64 spill_buckets;
};

// What the daemon changes while the program runs.
struct control {
	struct hash_key sample_key;
	u32 skip_below; // flows whose sample hash is below this are ignored
	u32 tick;
};

struct cpu {
	u64 heads;
	u64 joined; // the other packets of runs
	u64 collisions;
	u64 hits;
	u64 repeats;
	u64 lost_events;
	u64 recent[1 << RECENT_BITS];
};

struct hit {
	u64 secret;
	u64 time;
	struct ends ends;
	struct content content;
	u32 masked;
	u32 ifindex;
	u32 runs; // see first_sizes
	u16 length;
	u16 vlan[2]; // outer, inner
	u8 mac[6];
	bool whole;
	bool damaged;
	u16 unused[3];
};

const volatile struct config config;
// The section is named so that a program loaded for a new filter can share it.
volatile struct control control SEC(".data.control");

PER_CPU(cpus, struct cpu);
// Mappable only because that aligns the buckets to cache lines.
SHARED_ARRAY(windows, struct bucket, 1);
SHARED_ARRAY(run_sizes, struct sizes, 1); // WAYS for each bucket
RING(events);

// Keeps the type in the object, for the Go bindings.
const struct hit *const hit_type SEC(".rodata.types") = 0;

// same returns 1 if a equals b. A branch here would be mispredicted half the time.
INLINE u64 same(u32 a, u32 b)
{
	u64 difference = a ^ b;
	OPAQUE(difference);
	difference -= 1;
	OPAQUE(difference);
	return difference >> 63;
}

// A place is a window, and its number in the table.
struct place {
	struct window *window;
	u32 index;
};

INLINE struct place find_way(struct bucket *bucket, u32 number, u32 mark)
{
	u64 way = same(bucket->way[1].mark, mark) | same(bucket->way[2].mark, mark) * 2 | same(bucket->way[3].mark, mark) * 3;
	OPAQUE(way);
	return (struct place){&bucket->way[way % WAYS], number * WAYS + way};
}

// idlest keeps in *oldest the place that has been idle longest, and returns its age.
INLINE u32 idlest(struct bucket *bucket, u32 number, struct place *oldest, u32 age)
{
	u8 tick = control.tick;
#pragma unroll
	for (int i = 0; i < WAYS; i++) {
		struct window *w = &bucket->way[i];
		u32 idle = w->mark ? (u8)(tick - w->tick) : 1 << 8;
		if (idle > age)
			*oldest = (struct place){w, number * WAYS + i}, age = idle;
	}
	return age;
}

// find_window returns the flow's place in its hot bucket or its spill bucket, or else an
// empty one in place of the idlest.
INLINE struct place find_window(struct cpu *cpu, u64 flow, bool sized)
{
	u32 mark = (u32)flow | 1, first = (flow >> 32) * config.hot_buckets >> 32;
	struct bucket *hot = at(&windows, first);
	if (!hot)
		return (struct place){};
	struct sizes *ahead;
	if (sized && (ahead = at(&run_sizes, first * WAYS))) // so that the two waits for memory overlap
		READ_ONCE(ahead->earlier);
	struct place p = find_way(hot, first, mark);
	if (likely(p.window->mark == mark))
		return p;

	u32 second = config.hot_buckets + ((u64)(u32)(flow >> 16) * config.spill_buckets >> 32);
	struct bucket *spill = at(&windows, second);
	if (!spill)
		return (struct place){};
	p = find_way(spill, second, mark);
	if (p.window->mark == mark)
		return p;

	p = (struct place){hot->way, first * WAYS};
	u32 age = idlest(hot, first, &p, 0);
	if (age <= LIVE_TICKS && idlest(spill, second, &p, age) <= LIVE_TICKS)
		cpu->collisions++;
	*p.window = (struct window){.mark = mark};
	return p;
}

// is_pattern recognizes constant and counting IDs, which untagged traffic has.
// Were one such window a false positive, whole flows would hit the ring.
INLINE bool is_pattern(u64 s)
{
	u16 step = (s >> 48) - (s >> 32);
	return (u16)((s >> 32) - (s >> 16)) == step && (u16)((s >> 16) - s) == step;
}

INLINE void read_link(void *ctx, bool tc, struct hit *hit)
{
	struct __sk_buff *skb = ctx;
	u16 frame[10];
	hit->ifindex = tc ? skb->ifindex : ((struct xdp_md *)ctx)->ingress_ifindex;
	if ((tc && site.bare) || !load(ctx, tc, 0, frame, sizeof(frame)))
		return;
	__builtin_memcpy(hit->mac, frame + 3, sizeof(hit->mac));
	if (is_vlan(frame[6])) {
		hit->vlan[0] = be16(frame[7]) & 0xfff;
		if (is_vlan(frame[8]))
			hit->vlan[1] = be16(frame[9]) & 0xfff;
	}
	// TC has taken the outer tag off, if the device had not.
	if (tc && skb->vlan_present) {
		hit->vlan[1] = hit->vlan[0];
		hit->vlan[0] = skb->vlan_tci & 0xfff;
	}
}

// report_hit parses the packet anew, so that other packets keep nothing for it.
INLINE int report_hit(void *ctx, bool tc, u64 secret, u32 masked, bool whole, u32 runs)
{
	struct cpu *cpu = at(&cpus, 0);
	if (!cpu)
		return 0;
	// Any other cycle of IDs, or a replayed tag, is reported once.
	u64 digest = (secret ^ masked) * 0x9e3779b97f4a7c15ULL;
	u64 *recent = &cpu->recent[digest >> (64 - RECENT_BITS)];
	if (*recent == digest) {
		cpu->repeats++;
		return 0;
	}
	struct packet p = {};
	struct hit *hit;
	if (!(tc ? parse_tc(ctx, &p) : parse_xdp(ctx, &p)) || !(hit = bpf_ringbuf_reserve(&events, sizeof(*hit), 0))) {
		cpu->lost_events++;
		return 0;
	}
	*recent = digest;
	cpu->hits++;
	*hit = (struct hit){
		.secret = secret,
		.time = bpf_ktime_get_ns(),
		.masked = masked,
		.runs = runs,
		.ends = ends_of(&p.ip, p.v6),
		.length = bare_length(&p),
		.whole = whole,
		.damaged = !p.intact,
	};
	read_link(ctx, tc, hit);
	read_content(ctx, tc, &p, &hit->content);
	// The daemon polls. A wake-up would cost the packet an interrupt.
	bpf_ringbuf_submit(hit, BPF_RB_NO_WAKEUP);
	return 0;
}

__attribute__((noinline)) int report_xdp(struct xdp_md *ctx, u64 secret, u32 masked, u32 whole, u32 runs)
{
	return report_hit(ctx, false, secret, masked, whole, runs);
}

__attribute__((noinline)) int report_tc(struct __sk_buff *skb, u64 secret, u32 masked, u32 whole, u32 runs)
{
	return report_hit(skb, true, secret, masked, whole, runs);
}

// A sighting is a packet that the program follows.
struct sighting {
	void *ctx;
	bool tc;
	const union ip *ip; // in the frame, or a copy
	bool v6;
	u64 rest;
	const struct packet *parsed; // null on the short way
};

INLINE void report(const struct sighting *s, u64 secret, u32 masked, bool whole, u32 runs)
{
	s->tc ? report_tc(s->ctx, secret, masked, whole, runs) : report_xdp(s->ctx, secret, masked, whole, runs);
}

INLINE bool is_sampled(const struct sighting *s)
{
	u32 skip_below = control.skip_below;
	return likely(!skip_below) || flow_hash(s->ip, s->v6, s->rest, &control.sample_key) >> 32 >= skip_below;
}

// sign_of hashes the neighbour that a packet came from, by a key that nobody on the path knows.
INLINE u8 sign_of(const struct sighting *s, u64 flow)
{
	u64 macs = 0; // the end of the destination's, and the source's
	const u64 *in_frame = s->tc ? 0 : (void *)(long)((struct xdp_md *)s->ctx)->data + 4;
	if (s->parsed && !(s->tc && site.bare))
		load(s->ctx, s->tc, 4, &macs, sizeof(macs));
	else if (!s->parsed && (void *)(in_frame + 1) <= end_of(s->ctx))
		macs = *in_frame;
	u64 ifindex = s->tc ? ((struct __sk_buff *)s->ctx)->ifindex : ((struct xdp_md *)s->ctx)->ingress_ifindex;
	return ((macs >> 16) + ifindex * config.flow_key.word[0]) * (flow | 1) >> 56;
}

INLINE void slide(const struct sighting *s)
{
	struct cpu *cpu = at(&cpus, 0);
	if (!cpu)
		return;
	u64 flow = flow_hash(s->ip, s->v6, s->rest, &config.flow_key);
	u32 size = (s->parsed ? parsed_payload(s->parsed) : plain_payload(s->ip, s->v6, s->rest, end_of(s->ctx))).size;
	struct place place = find_window(cpu, flow, size >= LEAST_HEAD);
	struct window *w = place.window;
	if (!w)
		return;
	w->tick = control.tick;

	u16 id = fragment_of(s->ip, s->v6);
	u32 runs = 0;
	if (w->state || size >= LEAST_HEAD) {
		struct sizes *sizes = at(&run_sizes, place.index);
		if (!sizes)
			return;
		if (!w->state) // they may be those of an earlier flow
			*sizes = (struct sizes){};
		struct arrival a = {
			.id = id, .size = size, .sign = sign_of(s, flow), .ttl = ttl_of(s->ip, s->v6), .merged = s->tc && ((struct __sk_buff *)s->ctx)->gso_size,
			.intact = s->parsed ? s->parsed->intact : s->v6 || is_intact(&s->ip->v4),
		};
		if (!is_head(w, sizes, &a)) {
			cpu->joined++;
			return;
		}
		runs = first_sizes(sizes);
		push_sizes(w, sizes, &a);
	}

	u64 secret = w->secret;
	u32 fifth = w->fifth;
	bool found = filter_has(secret);
	w->secret = secret << 16 | fifth;
	w->fifth = id;
	cpu->heads++;
	if (unlikely(found) && !is_pattern(secret))
		report(s, secret, fifth << 16 | id, false, runs);
}

// Whole tags need no window. Their packet still gets one, as another verifier may have set its ID.
INLINE int extract_parsed(void *ctx, bool tc, const struct packet *p)
{
	struct sighting s = {ctx, tc, &p->ip, p->v6, p->rest, p};
	if (p->reserved || !is_sampled(&s))
		return 0;
	for (u32 i = 0; i < MAX_TAGS6 && i < p->tags; i++) {
		u64 tag[2] = {};
		if (load(ctx, tc, p->offset + p->tags_at + TAG_SIZE * i + 4, tag, TAG_SIZE - 4) && filter_has(be64(tag[0])))
			report(&s, be64(tag[0]), be32(tag[1]), true, 0);
	}
	slide(&s);
	return 0;
}

__attribute__((noinline)) int extract_long_way(struct xdp_md *ctx)
{
	struct packet p = {};
	return parse_xdp(ctx, &p) ? extract_parsed(ctx, false, &p) : 0;
}

INLINE void extract_short_way(const struct sighting *s)
{
	if (is_sampled(s))
		slide(s);
}

__attribute__((noinline)) int extract_unusual(struct xdp_md *ctx)
{
	u16 type;
	u64 rest;
	union ip *ip = find_header(ctx, &type);
	if (!ip)
		return XDP_PASS;
	if (type == be16(ETH_P_IP) && is_plain4(ctx, &ip->v4, &rest))
		extract_short_way(&(struct sighting){.ctx = ctx, .ip = ip, .rest = rest});
	else if (type == be16(ETH_P_IPV6) && is_plain6(ctx, &ip->v6, &rest))
		extract_short_way(&(struct sighting){.ctx = ctx, .ip = ip, .v6 = true, .rest = rest});
	else
		extract_long_way(ctx);
	return XDP_PASS;
}

SEC("xdp.frags")
int extract(struct xdp_md *ctx)
{
	u64 rest;
	union ip *ip = find_usual(ctx, &rest);
	if (likely(ip))
		extract_short_way(&(struct sighting){.ctx = ctx, .ip = ip, .rest = rest});
	else
		extract_unusual(ctx);
	return XDP_PASS;
}

SEC("tc")
int extract_tc(struct __sk_buff *skb)
{
	struct packet p = {};
	if (parse_tc(skb, &p))
		extract_parsed(skb, true, &p);
	return TC_NEXT;
}
