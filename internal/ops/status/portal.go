package status

import "time"

// SecretsLow warns that the verifier will go blind unless somebody acts.
const SecretsLow AlertKind = "secrets_low"

// Portal is the supply of secrets from one prover's AS.
type Portal struct {
	ASN uint32 `json:"asn"`
	// Offline is set where the secrets are imported.
	Offline bool `json:"offline,omitempty"`
	// Problem is why secrets cannot be fetched or stored, or the certificate renewed.
	Problem string `json:"problem,omitempty"`
	// SecretsUntil is when the first link runs out, at the present rate of probes.
	SecretsUntil       time.Time `json:"secrets_until,omitzero"`
	CertificateExpires time.Time `json:"certificate_expires,omitzero"`
	// Warning is set when Problem, unless it ends, will soon stop verification.
	Warning string `json:"warning,omitempty"`
}
