"""The digests of the configs that shipped before their generated copies were marked.

In a bundle from that time, this is the only way to tell which of a config and its copy a user has
edited. The list covers every commit up to version 0.3.0, and never grows.
"""

# As mbfc.bundles.copies.digest_of computes them.
_DIGESTS_BY_CONFIG = {
    "biasnet/inference.json": (
        "7688f05f75e82c23 77b18d0b88930369 8f064ff39e147090 9f34e2c9dfd582cf "
        "ec326a32ee0659b5 f156545da923b7e4"
    ),
    "biasnet/train.json": (
        "282ae42be41d23d6 3a27ec570b5e6386 4bf5227f1aa50f5f 5daae97affc74cee 6bf279a73dc49332"
    ),
    "deepn4/inference.json": (
        "1f4ca8f093295154 a2b361daccd9cec0 d34e3fbd86fde56e fc213060a01a6a4e"
    ),
    "deepn4/train.json": (
        "16b0717f1cfaf533 51bb699b9909e0f4 a4db935d39aa35d5 c607a87a63e61695 cf9a85a87149b6f9"
    ),
    "implicit/inference.json": (
        "34b5f81f5f32e58a 3e2074b708cafffb 423d91b5b1145456 80ae9de4b03b3af2 a66312a0f49ea005"
    ),
    "implicit/train.json": (
        "23a2e5dbb3d63183 36e51e3203ca63ef 47cb8cdcd4b64a85 733dad1c6520b07d a81ebcb0d43e0509"
    ),
    "n4/inference.json": "01a7528b430a53de 88ae2620708c68cb e84934751d0ed782",
    "pairfit/inference.json": "21ff39e0cbf78948 b967ea25d394b03f dc21d1d3eed394db",
    "pairfit/train.json": (
        "0e78908395d286eb 1460f30d82ec61ae 24799db2eebcae62 4504ba4c476fcc54 "
        "4c691261d81e916a 9341f5598750b374 e13057de2f368321"
    ),
    "s2dnets/inference.json": (
        "16ce9a24f3366fb7 4158f438596c5ac5 54b38d7b3b76ddac 63272dd55dc28938 "
        "73cc3d91fb6a44e6 bf266a770e546316"
    ),
    "s2dnets/train.json": (
        "63583fec3b7d9faa 92be025d0a9bde46 973e416e981d993b b0c4fa31b55a53e6 "
        "b89aaebd37f8c1af caeb30473fbc44b5 f3e1952be6375e21"
    ),
    "ubc/inference.json": (
        "0c1277c03cbf289f 18f7cf61e2905017 297fce3299449ea3 5f8bab5ae0a8876b "
        "8ce28b62b4b12584 c7211886a535fe9f"
    ),
    "ubc/train.json": (
        "319e3f247c298899 40efe9bf1120f7a8 41b03c24b330567f 7b607d352734f05a "
        "bc1ab8bc0ba334e8 d283f24d01f0bf8a e6b457709308a092"
    ),
}
RELEASED_DIGESTS = frozenset(" ".join(_DIGESTS_BY_CONFIG.values()).split())
