// Verifies batch signatures by signature/internal/batch/doc.go, with nothing but Node.
// The job on standard input is {key, messages: [{base, value}]}. It prints each batch's size, or "bad".
import { createHash, verify, constants } from 'node:crypto';
import { readFileSync } from 'node:fs';

const { key, messages } = JSON.parse(readFileSync(0, 'utf8'));
const sha256 = (...parts) => createHash('sha256').update(Buffer.concat(parts.map((part) => Buffer.from(part)))).digest();
const algorithms = {
  'batch-ed25519': [null, key],
  'batch-ecdsa-p256-sha256': ['sha256', { key, dsaEncoding: 'ieee-p1363' }],
  'batch-rsa-pss-sha512': ['sha512', { key, padding: constants.RSA_PKCS1_PSS_PADDING, saltLength: 64 }],
};

function check(base, value) {
  const size = value.readUInt16BE(18);
  let index = value.readUInt16BE(16);
  if (index >= size || size > 1024) return 'bad';
  let node = sha256([0], value.subarray(0, 16), base);
  let rest = value.subarray(20);
  for (let width = size; width > 1; width = Math.ceil(width / 2), index = Math.floor(index / 2)) {
    if (index % 2 === 0 && index === width - 1) continue;
    const sibling = rest.subarray(0, 32);
    node = index % 2 === 0 ? sha256([1], node, sibling) : sha256([1], sibling, node);
    rest = rest.subarray(32);
  }
  const text = Buffer.concat([Buffer.from('http-signature batch v1\0'), value.subarray(18, 20), node]);
  const [hash, options] = algorithms[/;alg="([^"]+)"/.exec(base)[1]];
  return verify(hash, text, options, rest) ? size : 'bad';
}

console.log(messages.map(({ base, value }) => check(base, Buffer.from(value, 'base64'))).join(' '));
