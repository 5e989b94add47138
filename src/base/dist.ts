import { fileURLToPath } from 'node:url';

/** A path below dist/. This code lies one folder down, as its own module and in the command line's bundle alike. */
export const distFile = (path: string): string => fileURLToPath(new URL(`../${path}`, import.meta.url));
