export default async function empty(): Promise<void> {}
