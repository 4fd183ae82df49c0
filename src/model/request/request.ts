import type { X509Certificate } from 'node:crypto';
import type { URL, URLSearchParams } from 'node:url';
import type { HeaderLines, RawHead } from '../headers.ts';

/**
 * A certificate that a client presented.
 * @category TLS
 */
export interface ClientCertificateInfo {
  /** The subject, with one attribute per line, such as `CN=client`. */
  readonly subject: string;
  /** The SHA-256 fingerprint, as colon-separated hexadecimal pairs. */
  readonly fingerprint256: string;
  /** Whether the certificate is within its validity period, not revoked, and signed by a CA that the server accepts. */
  readonly authorized: boolean;
  /** The parsed certificate, which has the issuer, the alternative names and the PEM text. Not enumerable. */
  readonly x509: X509Certificate;
}

/**
 * The parameters that a TLS handshake negotiated.
 * @category TLS
 */
export interface TlsInfo {
  /** The TLS version, such as `'TLSv1.3'`. */
  readonly protocol: string;
  /** OpenSSL's name for the cipher suite. */
  readonly cipher: string;
  /** The host name that the client sent by SNI. */
  readonly servername: string | undefined;
  /** `'h2'` or `'http/1.1'`, if the client offered ALPN protocols. */
  readonly alpn: string | undefined;
  /** Whether an earlier session was resumed. */
  readonly resumed: boolean;
  /** The client's certificate, if the server requested one and the client presented one. */
  readonly clientCertificate?: ClientCertificateInfo;
}

/**
 * A client's connection.
 * @category Seeing requests
 */
export interface ConnectionInfo {
  /** A sequential ID that starts at 1. Requests with the same `connection.id` shared a connection. */
  readonly id: number;
  /** The client's address; empty on a Unix socket. */
  readonly remoteAddress: string;
  /** The client's port; 0 on a Unix socket. */
  readonly remotePort: number;
  /** Set once the TLS handshake is complete. In a proxy tunnel, it describes the TLS inside the tunnel. */
  readonly tls?: TlsInfo;
}

/**
 * An immutable record of a request as the client sent it.
 * @category Seeing requests
 */
export interface ReceivedRequest {
  /** A sequential ID that starts at 1, in order of arrival. */
  readonly id: number;
  /** The request method, such as `'GET'`. */
  readonly method: string;
  /** The request target, as sent. */
  readonly target: string;
  /** The normalized absolute URL, built from the scheme, the Host header and the target. */
  readonly url: URL;
  /** The path as sent, without the query. */
  readonly path: string;
  /** The query, decoded. */
  readonly query: URLSearchParams;
  /** The decoded path parameters that the matching pattern captured. A trailing `*` has the key `'*'`. */
  readonly params: Readonly<Record<string, string>>;
  /** `'1.0'`, `'1.1'` or `'2.0'`. */
  readonly httpVersion: string;
  /** The headers by lower-case name. The values of a repeated header are joined, and none is dropped. */
  readonly headers: Readonly<Record<string, string>>;
  /** The headers in their original order and letter case. */
  readonly rawHeaders: readonly (readonly [name: string, value: string])[];
  /** The exact bytes of the head as Latin-1 text, including the blank line. On HTTP/2, the header fields in order. */
  readonly head: string;
  /** The cookies by name, unquoted and percent-decoded. If a name is repeated, the first value is used. */
  readonly cookies: Readonly<Record<string, string>>;
  /** The trailers by lower-case name. */
  readonly trailers: Readonly<Record<string, string>>;
  /**
   * The raw body, without chunk framing but still compressed. This is the journal's `Buffer`, not a copy. Reading it
   * throws if `history` has dropped the body.
   */
  readonly body: Buffer;
  /** False if the upload was interrupted or is still in progress. */
  readonly complete: boolean;
  /** When the head arrived, in milliseconds since the epoch. Unaffected by fake timers, and monotonic per server. */
  readonly receivedAt: number;
  /** The connection on which the request was received. */
  readonly connection: ConnectionInfo;
  /** 0 for a connection's first request, 1 for its second, and so on. */
  readonly sequence: number;
  /**
   * Decodes the body by its Content-Encoding, charset and byte-order mark. Throws an error with the cause if it is not
   * valid text.
   */
  text(): string;
  /** Parses the body's text as JSON. The result is not validated against `Value`. */
  json<Value = unknown>(): Value;
  /** Parses the fields and files of a urlencoded or multipart body. */
  form(): Promise<FormData>;
  /**
   * Returns plain data that is stable across runs, for `toEqual` and `toMatchSnapshot`. A multipart boundary is
   * replaced by `BOUNDARY`, and credentials are redacted.
   */
  snapshot(): {
    /** The request method, such as `'GET'`. */
    method: string;
    /** The path as sent. */
    path: string;
    /** The query, with an array for each repeated name. */
    query: Record<string, string | string[]>;
    /** The headers except `host`, `connection`, `content-length` and the HTTP/2 pseudo-headers. */
    headers: Record<string, string>;
    /**
     * The JSON value or the form fields, depending on the Content-Type. Otherwise the text, or `{ base64 }`. Omitted
     * for an empty body.
     */
    body?: unknown;
  };
}

/** The request data that is available once the transport has parsed the head. Plain data. */
export interface HeadData {
  readonly id: number;
  /** How many times the server had been reset when the request began. */
  readonly epoch: number;
  readonly method: string;
  readonly target: string;
  readonly httpVersion: string;
  readonly raw: RawHead;
  readonly receivedAt: number;
  /** `getVirtualTime()` at the time of arrival. Unlike `receivedAt`, it jumps back when `fastForward` ends. */
  readonly clockTime: number;
  readonly connection: ConnectionInfo;
  readonly sequence: number;
  /** The scheme and authority to use if the request specifies none. */
  readonly origin: string;
  readonly bodyLimit: number;
}

/** The body and trailers of a request. Plain data. */
export interface BodyData {
  readonly bytes: Buffer;
  readonly trailers: HeaderLines;
  readonly complete: boolean;
  /** Set by the journal once `history` has dropped `bytes`. Creates the error that reading `request.body` throws. */
  readonly createDroppedError?: () => Error;
}

/** The placeholder for a body that has not been received yet. */
export const PENDING_BODY: BodyData = { bytes: Buffer.alloc(0), trailers: [], complete: false };

/** The `BodyData` of a request without a body. */
export const NO_BODY: BodyData = { ...PENDING_BODY, complete: true };
