// Package batch lets many texts share one signature, over the root of a Merkle
// tree (RFC 9162, section 2.1).
//
// # Format 1
//
// The fields and the signature base are those of RFC 9421. The parameter alg is "batch-"
// and then the key's algorithm, such as "batch-ed25519". The Signature value is these
// parts, joined. Numbers are big-endian.
//
//	16 bytes           a random salt, so that a proof tells nothing of its neighbours
//	 2 bytes           the leaf's index, from 0
//	 2 bytes           the number of leaves, from 1 to 1,024
//	32 bytes a step    the path, from the leaf up
//	the rest           an ordinary signature of the signed text, by the key's algorithm
//
// To verify:
//
//  1. Refuse unless the index is below the number of leaves, and that is at most 1,024.
//  2. Let node be SHA-256(0x00, salt, signature base), and width the number of leaves.
//  3. If width is 1, go to step 6.
//  4. If the index is odd, take the next 32 bytes of the path, and let node be
//     SHA-256(0x01, those, node). If it is even and not width-1, take them, and let node
//     be SHA-256(0x01, node, those).
//  5. Halve the index, rounding down, and width, rounding up. Go to step 3.
//  6. The signed text is the ASCII of "http-signature batch v1", 0x00, the number of leaves
//     in 2 bytes, and node. Verify the signature of that. A verifier that has just verified
//     the same text and signature need not do so again.
//
// The folder testdata/format-1 has a test vector: the second request of a batch of three,
// with its signature base and the public key.
package batch
