/**
 * Every finite double is a whole number of units of 2^-1074. Sums are kept in those units and rounded once,
 * so neither the order of the rows nor the places where ranges are cut can change a digit.
 */
const UNIT_EXPONENT = -1074
const FRACTION_BITS = 52n
const HIDDEN_BIT = 1n << FRACTION_BITS

/** Enough more than a double's 53 bits to round by. */
const KEPT_BITS = 64

const scratch = new DataView(new ArrayBuffer(8))

export function toUnits(finite: number): bigint {
  scratch.setFloat64(0, Math.abs(finite))
  const bits = scratch.getBigUint64(0)
  const exponent = bits >> FRACTION_BITS
  const units = exponent === 0n ? bits : ((bits & (HIDDEN_BIT - 1n)) | HIDDEN_BIT) << (exponent - 1n)
  return finite < 0 ? -units : units
}

/** The nearest double, or an infinity past the largest. */
export function fromUnits(units: bigint): number {
  if (units < 0n) return -fromUnits(-units)
  const dropped = Math.max(0, units.toString(2).length - KEPT_BITS)
  const kept = units >> BigInt(dropped)
  // Any bit that was dropped breaks what would otherwise look like a tie.
  const sticky = kept << BigInt(dropped) === units ? 0n : 1n
  return Number(kept | sticky) * 2 ** (dropped + UNIT_EXPONENT)
}
