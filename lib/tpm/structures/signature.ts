import { ByteReader } from "../../base/bytes.ts";
import { ALG, algorithmName } from "./algorithms.ts";

/** TPMT_SIGNATURE */
export type Signature =
  | { scheme: "rsassa" | "rsapss"; hash: number; value: Buffer }
  | { scheme: "ecdsa"; hash: number; r: Buffer; s: Buffer };

export function parseSignature(bytes: Buffer): Signature {
  const reader = new ByteReader(bytes, "the quote's signature");
  const signature = readSignature(reader);
  reader.end();
  return signature;
}

function readSignature(reader: ByteReader): Signature {
  const algorithm = reader.u16("sigAlg");
  const hash = reader.u16("hash");
  switch (algorithm) {
    case ALG.rsassa:
      return { scheme: "rsassa", hash, value: reader.sized("sig") };
    case ALG.rsapss:
      return { scheme: "rsapss", hash, value: reader.sized("sig") };
    case ALG.ecdsa:
      return { scheme: "ecdsa", hash, r: reader.sized("r"), s: reader.sized("s") };
    default:
      throw reader.malformed(`scheme ${algorithmName(algorithm)} is not supported`);
  }
}
