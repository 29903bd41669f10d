"""What contigo computes, in plain Python. A read is (sequence, qualities as Phred+33 or None)."""

import re
from collections import Counter, defaultdict

_COMPLEMENT = str.maketrans("ACGT", "TGCA")
_PHRED_OFFSET = 33


def reverse(sequence):
    return sequence.translate(_COMPLEMENT)[::-1]


def canonical(kmer):
    return min(kmer, reverse(kmer))


def occurrences(sequence, k):
    """(position, k-mer) for each k-mer of one sequence."""
    for run in re.finditer("[ACGT]+", sequence.upper().replace("U", "T")):
        bases = run.group()
        for i in range(len(bases) - k + 1):
            yield run.start() + i, bases[i : i + k]


def counts(reads, k, min_count=1):
    seen = Counter(canonical(kmer) for sequence, _ in reads for _, kmer in occurrences(sequence, k))
    return {kmer: count for kmer, count in seen.items() if count >= min_count}


def votes(reads, k, min_quality):
    """For each oriented k-mer followed by a base, the number of votes."""

    def may_vote(qualities, at):
        return qualities is None or ord(qualities[at]) - _PHRED_OFFSET >= min_quality

    result = Counter()
    for sequence, qualities in reads:
        for at, edge in occurrences(sequence, k + 1):
            if may_vote(qualities, at + k):
                result[edge] += 1
            if may_vote(qualities, at):  # on the other strand, the first base is the one that follows
                result[reverse(edge)] += 1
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

    def is_uu(x):
        return len(following(x)) == 1 and len(following(reverse(x))) == 1

    return {x: count for x, count in nodes.items() if is_uu(x)}, following


def chains(nodes, following):
    """(sequence, sum of counts, is a cycle) for each chain, in the order of the output."""

    def joined(a):
        """The k-mer that joins on after `a`, or None."""
        bases = following(a)
        if len(bases) != 1:
            return None
        b = a[1:] + bases[0]
        if canonical(b) not in nodes or canonical(a) == canonical(b):
            return None
        if a == reverse(a) or b == reverse(b):
            return None
        points_back = following(reverse(b)) == [reverse(a[0])]
        return b if points_back else None

    def walk(start):
        """The k-mers from `start` on, and whether they come round to it."""
        path = [start]
        onward = joined(start)
        while onward not in (None, start):
            path.append(onward)
            onward = joined(onward)
        return path, onward == start

    result = []
    used = set()
    for seed in sorted(nodes):  # so a cycle is entered at its smallest k-mer
        if seed in used:
            continue
        path, cyclic = walk(seed)
        if not cyclic:
            path, _ = walk(reverse(path[-1]))  # back from the end, to have the whole path
        used.update(map(canonical, path))
        sequence = path[0] + "".join(kmer[-1] for kmer in path[1:])
        total = sum(nodes[canonical(kmer)] for kmer in path)
        result.append((sequence if cyclic else canonical(sequence), total, cyclic))
    return sorted(result, key=lambda chain: (-len(chain[0]), chain[0]))


def fasta(nodes, following, k, links, min_length=0):
    records = [chain for chain in chains(nodes, following) if len(chain[0]) >= min_length]
    link_tags = _link_tags([sequence for sequence, _, _ in records], following, k)
    text = ""
    for number, (sequence, total, cyclic) in enumerate(records):
        mean = total / (len(sequence) - k + 1)
        tags = [f"LN:i:{len(sequence)}", f"KC:i:{total}", f"km:f:{mean:.1f}"]
        if cyclic:
            tags.append("TP:Z:circular")
        if links:
            tags += link_tags[number]
        text += f">{number} {' '.join(tags)}\n{sequence}\n"
    return text


def _link_tags(sequences, following, k):
    """For each sequence, BCALM2's tags for the strands that its two strands lead to."""
    strands = []
    for number, sequence in enumerate(sequences):
        strands += [(number, "+", sequence), (number, "-", reverse(sequence))]
    starting_with = defaultdict(list)
    for number, sign, strand in strands:
        starting_with[strand[:k]].append(f"{number}:{sign}")
    tags = defaultdict(list)
    for number, sign, strand in strands:
        last = strand[-k:]
        for base in following(last):
            tags[number] += [f"L:{sign}:{target}" for target in starting_with[last[1:] + base]]
    return tags


def contigs(reads, k, min_count, min_quality=20, min_length=0):
    return fasta(*graph(reads, k, min_count, "uu", min_quality), k, False, min_length)


def unitigs(reads, k, min_count, edges="overlap", min_length=0):
    return fasta(*graph(reads, k, min_count, edges), k, True, min_length)


def table(reads, k, min_count):
    return "".join(f"{kmer}\t{count}\n" for kmer, count in sorted(counts(reads, k, min_count).items()))


def ufx(reads, k, min_count, min_quality=20):
    _, following = graph(reads, k, min_count, "uu", min_quality)

    def letter_after(x):
        bases = following(x)
        if len(bases) == 1:
            return bases[0]
        return "F" if bases else "X"

    solid = sorted(counts(reads, k, min_count))
    return "".join(f"{x}\t{reverse(letter_after(reverse(x)))}{letter_after(x)}\n" for x in solid)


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
    """The label of each read: a read is joined to the first read that has each of its k-mers."""
    solid = counts(reads, k, min_count)
    joining = {kmer for kmer, count in solid.items() if not max_count or count <= max_count}
    first_read = {}
    edges = list(mates)
    for number, (sequence, _) in enumerate(reads):
        for _, kmer in occurrences(sequence, k):
            if canonical(kmer) in joining:
                edges.append((first_read.setdefault(canonical(kmer), number), number))
    return components(len(reads), edges)
