import type { Socket } from "node:net";
import * as grpc from "@grpc/grpc-js";

/** Lets grpc-js run over a socket that `secure` has attested, and refuses it a second one. */
export class SingleUseCredentials extends grpc.ChannelCredentials {
  readonly #secure: (tcp: Socket) => Promise<Socket>;
  readonly #onFailure: (error: unknown) => void;
  #used = false;

  /** grpc-js flattens errors to text, so `onFailure` gets them first. */
  constructor(secure: (tcp: Socket) => Promise<Socket>, onFailure: (error: unknown) => void) {
    super();
    this.#secure = secure;
    this.#onFailure = onFailure;
  }

  override _isSecure(): boolean {
    return true;
  }

  override _equals(other: grpc.ChannelCredentials): boolean {
    return other === this;
  }

  override _createSecureConnector(): grpc.experimental.SecureConnector {
    return {
      waitForReady: async () => {
        if (this.#used) throw new Error("the attested connection has closed");
      },
      connect: (tcp) => this.#connect(tcp),
      getCallCredentials: () => grpc.CallCredentials.createEmpty(),
      destroy: () => {},
    };
  }

  async #connect(tcp: Socket): Promise<grpc.experimental.SecureConnectResult> {
    if (this.#used) throw new Error("the attested connection has closed");
    this.#used = true;
    try {
      return { socket: await this.#secure(tcp), secure: true };
    } catch (error) {
      this.#onFailure(error);
      throw error;
    }
  }
}
