const FNV_OFFSET_BASIS = 0xcbf29ce484222325n;
const FNV_PRIME = 0x100000001b3n;

/** 64 bits take at most 13 digits in base 36. */
export const CODE_PATTERN = /^[0-9a-z]{1,13}$/;

/** The 64-bit FNV-1a hash of the URL's UTF-8 bytes, in base 36. */
export function codeOf(url: string): string {
  let hash = FNV_OFFSET_BASIS;
  for (const byte of Buffer.from(url)) hash = BigInt.asUintN(64, (hash ^ BigInt(byte)) * FNV_PRIME);
  return hash.toString(36);
}
