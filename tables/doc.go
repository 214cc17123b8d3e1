// Package tables holds the look-up structures of route verification: the
// prover's cuckoo table of secrets and its Bloom filters, and the verifier's
// expected replies. Keys are PRF output, so none of them is hashed again unless
// a library does it. No type here is safe for concurrent use.
package tables
