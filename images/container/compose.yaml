# A site of three containers on one host. Load the image first, then:
#
#   docker compose up --detach      (or: podman-compose up --detach)
#   docker compose exec fileserver ls /srv/safius/main
#
# At the first start each party leaves its public card on a volume that only it can write.
services:
  storaged:
    image: localhost/safius:0.1.0
    command: [storaged]
    environment:
      SAFIUS_ADDRESS: storaged
    user: safius
    cap_drop: [ALL]
    read_only: true
    restart: unless-stopped
    volumes:
      - storaged:/var/lib/safius
      - storaged-card:/cards/storaged
      - lhashd-card:/cards/lhashd:ro

  lhashd:
    image: localhost/safius:0.1.0
    command: [lhashd]
    environment:
      SAFIUS_ADDRESS: lhashd
    user: safius
    cap_drop: [ALL]
    read_only: true
    restart: unless-stopped
    volumes:
      - lhashd:/var/lib/safius
      - lhashd-card:/cards/lhashd
      - storaged-card:/cards/storaged:ro
      - admin-card:/cards/admin:ro

  fileserver:
    image: localhost/safius:0.1.0
    command: [fileserver]
    environment:
      SAFIUS_ADMINISTRATOR: "yes"
    devices: [/dev/fuse]
    cap_add: [SYS_ADMIN]
    # Docker's default AppArmor profile forbids every mount.
    security_opt: ["apparmor=unconfined"]
    # So that it stops first, and commits.
    depends_on: [storaged, lhashd]
    stop_grace_period: 2m
    restart: unless-stopped
    volumes:
      - fileserver:/var/lib/safius
      - admin-card:/cards/admin
      - lhashd-card:/cards/lhashd:ro

volumes:
  storaged:
  lhashd:
  fileserver:
  storaged-card:
  lhashd-card:
  admin-card:
