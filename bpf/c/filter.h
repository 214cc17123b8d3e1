// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The one-word Bloom filter of secrets. tables/filter.go writes it.
#ifndef FILTER_H
#define FILTER_H
#include "kernel.h"

#define BPF_MAP_TYPE_ARRAY_OF_MAPS 12
#define BPF_F_INNER_MAP (1U << 12) // lets the parts differ in size
#define FILTER_PARTS 8

SHARED_ARRAY(filter, u64, 1);
const volatile u64 filter_words; // zero if the filter is in parts

// A large filter is kept in parts, so that replacing it never takes the memory of
// two. A part's first word is the number of words that follow.
struct {
	int (*type)[BPF_MAP_TYPE_ARRAY_OF_MAPS];
	u32 *key;
	int (*max_entries)[FILTER_PARTS];
	struct {
		int (*type)[BPF_MAP_TYPE_ARRAY];
		int (*key_size)[4];
		int (*value_size)[8];
		int (*max_entries)[1];
		int (*map_flags)[BPF_F_MMAPABLE | BPF_F_INNER_MAP];
	} *values[];
} filter_parts SEC(".maps");

INLINE u64 *filter_word(u64 secret)
{
	u64 whole = filter_words;
	if (likely(whole))
		return at(&filter, (secret >> 32) * whole >> 32);
	void *part = at(&filter_parts, (secret >> 30) % FILTER_PARTS);
	u64 *words = part ? at(part, 0) : 0;
	return words ? at(part, 1 + ((secret >> 32) * *words >> 32)) : 0;
}

INLINE bool filter_has(u64 secret)
{
	u64 *found = filter_word(secret);
	if (!found)
		return false;
	u64 word = *found;
	return shifted(word, secret) & shifted(word, secret >> 6) & shifted(word, secret >> 12) &
	       shifted(word, secret >> 18) & shifted(word, secret >> 24) & 1;
}
#endif
