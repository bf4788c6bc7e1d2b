# The service cannot write beside its configuration.
s|"(emergency\.jsonl)"|"/var/log/mayday/\1"|
s|"(state\.redb)"|"/var/lib/mayday/\1"|
