from support.contract import Contract

CONTRACT = Contract(
    table="returns",
    numeric="JPM",
    units={"SP500": 0.01, "JPM": 1e4},
    free_names=("JPM", "SP500", "GE", "KO"),
    dated=True,
    refuses=("predict",),
    design={"days": 300, "firms": 3},
)
