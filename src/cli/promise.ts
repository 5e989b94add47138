/** What `protect` and `status` say of npm's signatures, which promise less than a signed registry does. */
export const SIGNATURES_PROMISE = [
  '  It stops: bytes changed by anyone after npm, such as a mirror, a CDN, a cache or an edited lockfile.',
  '  It does not stop: a hijacked maintainer, since npm signs whatever it accepts (minimumAge and provenance rules',
  '    help); npm itself changing a version; an edited, frozen or rolled-back index.',
  '  A version that npm takes down still installs from a warm cache, until "tufguard check" sees that.',
];
