/** Numbers above 0 and below 1 that are the same for the same seed: a counter through MurmurHash3's finalizer. */
export function seededRandom(seed: number): () => number {
  let counter = mix(seed | 0);
  return () => {
    counter = (counter + 0x9e3779b9) | 0;
    return ((mix(counter) >>> 0) + 0.5) / 2 ** 32;
  };
}

function mix(bits: number): number {
  const once = Math.imul(bits ^ (bits >>> 16), 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35);
  return twice ^ (twice >>> 16);
}

/** Log-normal with this mean; `spread` is the standard deviation of its logarithm. */
export function logNormal(random: () => number, mean: number, spread: number): number {
  const normal = Math.sqrt(-2 * Math.log(random())) * Math.cos(2 * Math.PI * random());
  return mean * Math.exp(spread * normal - spread ** 2 / 2);
}
