# The MCS, the block error rate and the throughput of 5G NR. It needs the extra `link`.
name: nr
