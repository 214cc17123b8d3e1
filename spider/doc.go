// Package spider shows a network's neighbours that it chose and exported routes as
// it promised, and reveals nothing of its other routes. docs/guides/spider.md is its manual.
package spider
