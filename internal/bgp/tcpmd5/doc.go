// Package tcpmd5 signs the segments of BGP sessions (RFC 2385).
package tcpmd5
