"""The long run of a net in which one general clock runs at a time: a Markov regenerative process.

The markings in which a clock starts, or none runs, form an embedded chain. While a clock runs, the
other transitions form its subordinated chain (Choi, Kulkarni and Trivedi, 1994).
"""
