// Package sixpack is an exchange's route server that never sees its members'
// policies: two servers that dispatch routes by two-party computation, and a BGP
// proxy for each member. docs/design/sixpack.md says what each party learns.
//
// The design is that of Chiesa, Demmler, Canini, Schapira and Schneider,
// "SIXPACK: Securing Internet eXchange Points Against Curious onlooKers", CoNEXT 2017.
package sixpack
