declare const TUFGUARD_BUILD: string;

/** Stands for the source that this was built from; scripts/build.js fills it in. */
export const BUILD: string = TUFGUARD_BUILD;
