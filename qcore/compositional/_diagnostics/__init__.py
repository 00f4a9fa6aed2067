"""Why an answer may not be trusted, whichever search gave it.

final_check   the objective and the constraints on held-out rows, and the verdict
doubts        rows that drift and heavy tails, for which error bars are too small
jumps         indicators, which no gradient sees
poles         divisors that change their sign, as 1 - utilisation does
"""
