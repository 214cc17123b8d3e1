// Package plural words a number of things.
package plural

import "fmt"

// Count returns n with the form of the noun that goes with it.
func Count(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprint(n, " ", many)
}
