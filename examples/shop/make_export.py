"""Writes orders.csv and products.csv for a generated shop, which the manual's examples use.

Each customer has two hobbies and a favourite brand. They buy tools once and supplies again and
again, and a tool mostly comes with the supply that it needs.
"""

import csv
import random
from datetime import datetime, timedelta

# By department, each tool and the supply that it needs.
DEPARTMENTS = {
    "Coffee": {"espresso maker": "espresso beans", "drip cone": "paper filters"},
    "Baking": {"loaf tin": "rye flour", "piping bag": "icing sugar"},
    "Camping": {"camp stove": "gas canister", "lantern": "batteries"},
    "Painting": {"easel": "canvas", "brush set": "acrylic paint"},
    "Garden": {"seed tray": "potting soil", "sprayer": "plant food"},
}
BRANDS = ["Alder", "Birch", "Cedar", "Elm", "Hazel", "Rowan"]
SIZES = ["small", "medium", "large"]
CUSTOMERS = 800
FIRST_DAY = datetime(2025, 1, 1)

rng = random.Random(0)
products = {}
for department, supplies in DEPARTMENTS.items():
    for kind in (*supplies, *supplies.values()):
        for brand in BRANDS:
            for number, size in enumerate(SIZES, 1):
                price = number * (15 if kind in supplies else 4) + BRANDS.index(brand) - 0.01
                title = f"{brand} {kind}, {size}"
                row = [f"P{len(products) + 1}", title, department, brand, f"${price:.2f}"]
                products[kind, brand, size] = row


def product_id(kind: str, favourite_brand: str) -> str:
    brand = favourite_brand if rng.random() < 0.7 else rng.choice(BRANDS)
    return products[kind, brand, rng.choice(SIZES)][0]


lines = []
for customer in range(1, CUSTOMERS + 1):
    hobbies = rng.sample(list(DEPARTMENTS), 2)
    favourite = rng.choice(BRANDS)
    in_use: list[str] = []
    for order, hour in enumerate(sorted(rng.sample(range(180 * 24), rng.randint(2, 7)))):
        basket = {supply for supply in in_use if rng.random() < 0.5}
        tool, supply = rng.choice(list(DEPARTMENTS[rng.choice(hobbies)].items()))
        in_use.append(product_id(supply, favourite))
        basket |= {product_id(tool, favourite), in_use[-1]}
        date = FIRST_DAY + timedelta(hours=hour)
        lines += [[f"{customer}-{order}", date, f"C{customer}", item] for item in sorted(basket)]

tables = {
    "orders.csv": (["Order ID", "Order Date", "Customer ID", "Product ID"], lines),
    "products.csv": (["Product ID", "title", "category", "brand", "price"], products.values()),
}
for name, (header, rows) in tables.items():
    with open(name, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
print(f"Wrote {len(lines):,} lines to orders.csv, and {len(products)} products to products.csv")
