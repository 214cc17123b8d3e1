//go:build !linux

package tables

func makeLarge[T any](n int) []T { return make([]T, n) }
