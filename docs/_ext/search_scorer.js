// Sphinx puts this file into the search page, where it replaces the default `Scorer` and `splitQuery`.

// The scores are Sphinx's own. An option's entries lead only if the query looks like an option, since a word such as
// "mask" should find the pages that explain it before the many commands that have --mask.
var Scorer = {
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
  score([, , anchor, , score]) {
    const query = new URLSearchParams(location.search).get("q") ?? "";
    return anchor.startsWith("#option-") && !query.includes("-") ? 0 : score;
  },
};

// The manual has British spelling.
var splitQuery = (query) =>
  query
    .toLowerCase()
    .replace(/\b(col|neighb|behavi)or/g, "$1our")
    .replace(/\bcolour(?=map|bar)/g, "colour ")
    .replace(/\bgray/g, "grey")
    .replace(/(?<!-)\bcenter(s?)\b/g, "centre$1")
    .replace(/\bcatalog(s?)\b/g, "catalogue$1")
    .replace(/(?<=\w{2}[^\Ws])iz(?=e|ation|ing)/g, "is")
    .split(/[^\p{Letter}\p{Number}_]+/u)
    .filter(Boolean);
