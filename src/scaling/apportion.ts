export interface Claim {
  /** It gets at least `least` and at most `most`. */
  least: number;
  most: number;
  weight: number;
  /** How many it holds now. */
  held: number;
}

/** A seat changes hands only for a clearly stronger claim, since each move costs a start-up. */
const HOLDER_ADVANTAGE = 1.5;
const HALVINGS = 48;

/**
 * Shares `seats` in proportion to weight, by highest averages: a claim's nth seat is worth weight ÷ n. It searches for
 * the worth of the last seat given, so its cost does not grow with the number of seats.
 */
export function apportion(claims: readonly Claim[], seats: number): number[] {
  let tooLow = 0;
  let enough = claims.reduce((most, claim) => Math.max(most, claim.weight), 0) * HOLDER_ADVANTAGE * 2;
  for (let round = 0; round < HALVINGS; round++) {
    const worth = (tooLow + enough) / 2;
    if (claims.reduce((sum, claim) => sum + seatsAt(claim, worth), 0) > seats) tooLow = worth;
    else enough = worth;
  }
  let left = seats - claims.reduce((sum, claim) => sum + seatsAt(claim, enough), 0);
  return claims.map((claim) => {
    const sure = seatsAt(claim, enough);
    const tied = Math.max(0, Math.min(left, seatsAt(claim, tooLow) - sure));
    left -= tied;
    return sure + tied;
  });
}

function seatsAt({ least, most, weight, held }: Claim, worth: number): number {
  const kept = Math.min(held, Math.floor((weight * HOLDER_ADVANTAGE) / worth));
  return Math.max(least, Math.min(most, Math.max(kept, Math.floor(weight / worth))));
}
