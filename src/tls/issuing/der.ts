// Creates and encodes the ASN.1 values of a certificate.
import type { AsnType } from 'asn1js';
import { loadModule } from '../../platform/load.ts';

export type Asn1Value = AsnType;

const UNIVERSAL_TAG_CLASS = 1;
const CONTEXT_SPECIFIC_TAG_CLASS = 3;

/** Encodes `value` as DER. */
export function encodeValue(value: Asn1Value): Buffer {
  return Buffer.from(value.toBER());
}

/** Parses DER `bytes`. */
export function decodeValue(bytes: Uint8Array): Asn1Value {
  return loadModule('asn1js').fromBER(bytes).result;
}

export function createSequence(...value: Asn1Value[]): Asn1Value {
  return new (loadModule('asn1js').Sequence)({ value });
}

export function createSet(...value: Asn1Value[]): Asn1Value {
  return new (loadModule('asn1js').Set)({ value });
}

export function createObjectId(value: string): Asn1Value {
  return new (loadModule('asn1js').ObjectIdentifier)({ value });
}

export function createBoolean(value: boolean): Asn1Value {
  return new (loadModule('asn1js').Boolean)({ value });
}

/** Creates an INTEGER from the bytes in `valueHex`, which must be its shortest two's-complement encoding. */
export function createInteger(valueHex: Uint8Array): Asn1Value {
  return new (loadModule('asn1js').Integer)({ valueHex });
}

export function createBitString(valueHex: Uint8Array, unusedBits = 0): Asn1Value {
  return new (loadModule('asn1js').BitString)({ valueHex, unusedBits });
}

export function createOctetString(valueHex: Uint8Array): Asn1Value {
  return new (loadModule('asn1js').OctetString)({ valueHex });
}

export function createUtf8String(text: string): Asn1Value {
  return createPrimitive(UNIVERSAL_TAG_CLASS, 12, Buffer.from(text));
}

/**
 * Creates a time value with a precision of one second: UTCTime through 2049 and GeneralizedTime afterwards, as RFC 5280
 * requires.
 */
export function createTime(timestampMs: number): Asn1Value {
  const digits = new Date(timestampMs).toISOString().replace(/[-:T]|\.\d+/g, '');
  return digits < '2050'
    ? createPrimitive(UNIVERSAL_TAG_CLASS, 23, Buffer.from(digits.slice(2)))
    : createPrimitive(UNIVERSAL_TAG_CLASS, 24, Buffer.from(digits));
}

/** Creates a `[tagNumber] IMPLICIT` value whose content is `bytes`. */
export function createImplicitTag(tagNumber: number, bytes: Uint8Array): Asn1Value {
  return createPrimitive(CONTEXT_SPECIFIC_TAG_CLASS, tagNumber, bytes);
}

/** Wraps `inner` in `[tagNumber] EXPLICIT`. */
export function createExplicitTag(tagNumber: number, inner: Asn1Value): Asn1Value {
  const idBlock = { tagClass: CONTEXT_SPECIFIC_TAG_CLASS, tagNumber };
  return new (loadModule('asn1js').Constructed)({ idBlock, value: [inner] });
}

function createPrimitive(tagClass: number, tagNumber: number, valueHex: Uint8Array): Asn1Value {
  return new (loadModule('asn1js').Primitive)({ idBlock: { tagClass, tagNumber }, valueHex });
}
