"""What contigo computes, in plain Python. A read is (sequence, qualities as Phred+33 or None)."""

import re
from collections import Counter

_COMPLEMENT = str.maketrans("ACGT", "TGCA")


def reverse(sequence):
    return sequence.translate(_COMPLEMENT)[::-1]


def canonical(kmer):
    return min(kmer, reverse(kmer))


def occurrences(sequence, k):
    """(position, k-mer) for each k-mer of one sequence."""
    for run in re.finditer("[ACGT]+", sequence.upper().replace("U", "T")):
        yield from ((run.start() + i, run[0][i : i + k]) for i in range(len(run[0]) - k + 1))


def counts(reads, k, min_count=1):
    seen = Counter(canonical(kmer) for sequence, _ in reads for _, kmer in occurrences(sequence, k))
    return {kmer: count for kmer, count in seen.items() if count >= min_count}


def votes(reads, k, min_quality):
    """For each oriented k-mer followed by a base, the number of votes."""
    result = Counter()
    for sequence, qualities in reads:
        for at, edge in occurrences(sequence, k + 1):
            result[edge] += qualities is None or ord(qualities[at + k]) - 33 >= min_quality
            result[reverse(edge)] += qualities is None or ord(qualities[at]) - 33 >= min_quality
    return result


def graph(reads, k, min_count, kind, min_quality=20):
    """The nodes with their counts, and a function that gives the bases after an oriented k-mer."""
    nodes = counts(reads, k, min_count)
    if kind == "overlap":
        return nodes, lambda x: [b for b in "ACGT" if canonical(x[1:] + b) in nodes]
    if kind == "reads":
        edges = counts(reads, k + 1, min_count)
        return nodes, lambda x: [b for b in "ACGT" if canonical(x + b) in edges]
    cast = votes(reads, k, min_quality)

    def following(x):
        return [b for b in "ACGT" if cast[x + b] >= min_count]

    return {x: n for x, n in nodes.items() if len(following(x)) == len(following(reverse(x))) == 1}, following


def chains(nodes, following):
    """(sequence, sum of counts, is a cycle) for each chain, in the order of the output."""

    def joined(a):
        if len(bases := following(a)) != 1:
            return None
        b = a[1:] + bases[0]
        distinct = canonical(a) != canonical(b) and a != reverse(a) and b != reverse(b)
        return b if distinct and canonical(b) in nodes and following(reverse(b)) == [reverse(a[0])] else None

    def walk(start):
        path = [start]
        while (onward := joined(path[-1])) not in (None, start):
            path.append(onward)
        return path, onward == start

    result, used = [], set()
    for seed in sorted(nodes):
        if seed not in used:
            path, cyclic = walk(seed)
            if not cyclic:
                path = walk(reverse(path[-1]))[0]
            used.update(map(canonical, path))
            sequence = path[0] + "".join(kmer[-1] for kmer in path[1:])
            result.append((sequence if cyclic else canonical(sequence), sum(nodes[canonical(x)] for x in path), cyclic))
    return sorted(result, key=lambda chain: (-len(chain[0]), chain[0]))


def fasta(nodes, following, k, links, min_length=0):
    records = [chain for chain in chains(nodes, following) if len(chain[0]) >= min_length]
    strands = [{"+": sequence, "-": reverse(sequence)} for sequence, _, _ in records]
    entries = {}
    for number, both in enumerate(strands):
        for sign, sequence in both.items():
            entries.setdefault(sequence[:k], []).append(f"{number}:{sign}")
    lines = []
    for number, (sequence, total, cyclic) in enumerate(records):
        tags = [f">{number}", f"LN:i:{len(sequence)}", f"KC:i:{total}", f"km:f:{total / (len(sequence) - k + 1):.1f}"]
        tags += ["TP:Z:circular"] * cyclic
        for sign, strand in strands[number].items() if links else ():
            tags += [f"L:{sign}:{to}" for b in following(strand[-k:]) for to in entries.get(strand[1 - k :] + b, [])]
        lines += [" ".join(tags), sequence]
    return "".join(line + "\n" for line in lines)


def contigs(reads, k, min_count, min_quality=20, min_length=0):
    return fasta(*graph(reads, k, min_count, "uu", min_quality), k, False, min_length)


def unitigs(reads, k, min_count, edges="overlap", min_length=0):
    return fasta(*graph(reads, k, min_count, edges), k, True, min_length)


def table(reads, k, min_count):
    return "".join(f"{kmer}\t{count}\n" for kmer, count in sorted(counts(reads, k, min_count).items()))


def ufx(reads, k, min_count, min_quality=20):
    following = graph(reads, k, min_count, "uu", min_quality)[1]

    def letter(bases):
        return "F" if len(bases) > 1 else "".join(bases) or "X"

    solid = sorted(counts(reads, k, min_count))
    return "".join(f"{x}\t{reverse(letter(following(reverse(x))))}{letter(following(x))}\n" for x in solid)


def components(count, edges):
    """The least vertex of each vertex's component, by union-find."""
    parents = list(range(count))

    def root(vertex):
        while parents[vertex] != vertex:
            parents[vertex] = parents[parents[vertex]]
            vertex = parents[vertex]
        return vertex

    for edge in edges:
        low, high = sorted(map(root, edge))
        parents[high] = low
    return [root(vertex) for vertex in range(count)]


def partition(reads, k, min_count=1, max_count=None, mates=()):
    seen, first, edges = counts(reads, k, min_count), {}, list(mates)
    for number, (sequence, _) in enumerate(reads):
        for kmer in (canonical(kmer) for _, kmer in occurrences(sequence, k)):
            if kmer in seen and seen[kmer] <= (max_count or seen[kmer]):
                edges.append((first.setdefault(kmer, number), number))
    return components(len(reads), edges)
