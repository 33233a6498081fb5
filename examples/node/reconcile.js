// Drives both nodes of a running link with a simulated key, using only the protos.
//
// Usage: node reconcile.js LINK_DIR [ALICE_ADDRESS BOB_ADDRESS]
//
// A testbed does what `reconcile` does, on its own side only.

import { randomBytes, randomUUID } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const KEY_BITS = 1_000_003;
const QBER = 0.02;
const CHUNK_BYTES = 1 << 16;

const definition = protoLoader.loadSync("qrecon/v1/local.proto", {
  includeDirs: [fileURLToPath(new URL("../../protos", import.meta.url))],
  longs: Number,
  enums: String,
  defaults: true,
  oneofs: true,
});
const { LocalService } = grpc.loadPackageDefinition(definition).qrecon.v1;

function connect(link, role, address) {
  const tls = (name) => readFileSync(join(link, role, "tls", name));
  const credentials = grpc.credentials.createSsl(tls("ca.pem"), tls("testbed.key"), tls("testbed.pem"));
  return new LocalService(address, credentials, {
    "grpc.ssl_target_name_override": `${role}.qrecon`,
    "grpc.enable_http_proxy": 0,
  });
}

function submit(node, keyId, packed, keyBits) {
  return new Promise((resolve, reject) => {
    const call = node.submit((error, response) => (error ? reject(error) : resolve(response)));
    call.write({ header: { keyId, keyBits } });
    for (let start = 0; start < packed.length; start += CHUNK_BYTES) {
      call.write({ chunk: packed.subarray(start, start + CHUNK_BYTES) });
    }
    call.end();
  });
}

async function reconcile(node, keyId, packed, keyBits) {
  await submit(node, keyId, packed, keyBits);

  let status;
  for await (const response of node.watch({ keyId })) status = response.status;
  if (status.state !== "KEY_STATE_DONE") throw new Error(`${keyId} was not released: ${status.detail}`);

  let header;
  const chunks = [];
  for await (const response of node.fetch({ keyId })) {
    if (response.part === "header") header = response.header;
    if (response.part === "chunk") chunks.push(response.chunk);
  }
  const key = Buffer.concat(chunks);

  // This erases the node's copy, so a testbed stores the key first.
  await promisify(node.acknowledge).call(node, { keyId });
  return { key, bits: header.releasedBits, report: header.report };
}

// Keys are packed most significant bit first, and padded with zeros.
function simulate() {
  const alice = randomBytes(Math.ceil(KEY_BITS / 8));
  alice[alice.length - 1] &= 0xff00 >> (KEY_BITS % 8 || 8);
  const bob = Buffer.from(alice);
  let errors = 0;
  for (let bit = 0; bit < KEY_BITS; bit++) {
    if (Math.random() < QBER) {
      bob[bit >> 3] ^= 0x80 >> (bit & 7);
      errors++;
    }
  }
  return { keys: [alice, bob], errors };
}

async function main(link, aliceAddress = "127.0.0.1:50052", bobAddress = "127.0.0.1:50056") {
  if (!link) throw new Error("Usage: node reconcile.js LINK_DIR [ALICE_ADDRESS BOB_ADDRESS]");
  const nodes = [connect(link, "alice", aliceAddress), connect(link, "bob", bobAddress)];
  const keyId = `node-${randomUUID()}`;
  const { keys, errors } = simulate();
  console.log(`${keyId}: ${KEY_BITS} bits with ${errors} errors`);

  const [alice, bob] = await Promise.all(
    nodes.map((node, side) => reconcile(node, keyId, keys[side], KEY_BITS)),
  );
  for (const node of nodes) node.close();

  console.log(`${bob.bits} bits verified, ${bob.report.correctedErrors} corrected, ${bob.report.leakedBits} leaked`);
  if (!alice.key.equals(keys[0]) || !bob.key.equals(keys[0])) {
    throw new Error(`the nodes did not release Alice's whole key: ${bob.report.reason}`);
  }
  console.log("Both nodes released Alice's key.");
}

main(...process.argv.slice(2)).catch((error) => {
  console.error(error.message);
  process.exit(1);
});
