"""Small PSS/E cases as text."""

ORDER = [
    "bus", "load", "shunt", "gen", "branch", "switch", "trafo", "area", "dc", "vsc", "correction",
    "mtdc", "multisection", "zone", "transfer", "owner", "facts", "switched", "gne", "machine",
]  # fmt: skip
PLAIN = {
    "bus": "1,'NORTH, A/B',110,3\n2,'O'HARE  ',110,1,1,1,1,0.95\n3,\"LOW\",20",
    "load": "2,'1 ',1,,,30,10\n3,'1 ',1,,,8,2",
    "gen": "1,'G1',0,0,80,-80,1.02,0,100,0,1,0,0,1,1,100,200,0",
    "branch": "1,-2,'1 ',0.01,0.05,0.02,90,0,0",
    "trafo": "2,3,0,'T'\n0.005,0.1\n1.0\n1.0",
}
VSC = "'V',1,0\n{},1,1,0,1,500,{loss},0,25,900,1,20,-5\n{},2,1,0,1,500,{loss},0,15,900,1,20,-5"
LCC = "'D',{},5,{},200\n1,1,30,60\n3,1,30,0"


def raw(version=33, **sections):
    """A case with `sections` in place of those of PLAIN."""
    lines = [f"0, 100.0, {version}, 0, 0, 50.0 / note", "it's a title", ""]
    if version > 33:
        lines = ["@!IC,SBASE,REV", *lines, "GENERAL, THRSHZ=0.0001", 'RATING, 1, "A", "B"', "0"]
    for name in ORDER:
        if name != "switch" or version > 33:
            lines += [*(PLAIN | sections).get(name, "").splitlines(), "0 / next"]
    return "\n".join([*lines, "Q", ""])
