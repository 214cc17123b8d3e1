//go:build !linux

package service

func dropAmbient() {}
