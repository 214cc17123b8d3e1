package config

// Decode reads strict TOML that has no role, such as a policy, into v. The text
// comes from ReadText, and name stands for it in errors.
func Decode[T any](name string, text []byte, v *T) error {
	return decode(&File{Path: name, text: text}, v)
}

// DecodeText is ReadText for bytes that are at hand. Its error lacks a subject.
func DecodeText(raw []byte) ([]byte, error) { return decodeText(raw) }
