// The public interface for applications, exported as phalanx-bft/app.

/** Text stands for its UTF-8 bytes. */
export type Data = Uint8Array | string;
