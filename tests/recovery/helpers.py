import cdlkeras


def files_holding(folder, user):
    return [file.name for file in folder.rglob("*") if file.is_file() and _holds(file, user)]


def _holds(file, user):
    return user.encode() in file.read_bytes()


def retrain(path, *files, **options):
    return cdlkeras.retrain(path, *files, epochs=1, verbose=False, **options)


def likes_of(path, user):
    data = cdlkeras.Recommender.load(path, journal=True).data
    if user not in data.user_ids:
        return None
    return set(data.item_ids.take(data.likes[data.user_ids.rows([user])].indices))


def post(client, user, item, when=None, **more):
    event = {"user_id": user, "item_id": item, "time": when} | more
    reply = client.post("/events", json={"events": [event]})
    assert reply.status_code == 200, reply.text
    return reply.json()
